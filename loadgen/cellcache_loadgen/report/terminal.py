"""Findings as text and tables in a terminal."""

from collections.abc import Sequence

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from cellcache_loadgen.findings import Findings, Table
from cellcache_loadgen.report.values import named_values, numeric_columns, printable, shown_rows

_PIPE_WIDTH = 200
"""Columns, where there is no terminal to ask: a number broken over two lines is of no use to `grep`."""


def print_findings(findings: Findings, console: Console | None = None) -> None:
    """Print all but the charts. The last line, where the eye is at the end, is the verdict or the summary."""
    if console is None:
        console = Console()
        if not console.is_terminal:
            console.width = _PIPE_WIDTH

    def say(text: str, style: str = "") -> None:
        console.print(Text(printable(text), style), soft_wrap=True)

    def tabulate(table: Table) -> None:
        say("")
        say(table.title, "bold")
        console.print(_grid(table))
        if table.note:
            say(table.note, "dim")

    def itemise(title: str, lines: Sequence[str], style: str = "") -> None:
        say("")
        say(title, f"bold {style}")
        for line in lines:
            say(f"- {line}", style)

    say(findings.title, "bold")
    closing = findings.summary
    if answer := findings.answer:
        say(findings.summary)
        tabulate(answer.table)
        itemise(answer.verdict, answer.reasons)
        closing = answer.verdict
        if answer.warnings:
            itemise("Before you rely on this", answer.warnings, "yellow")
            closing += " Read the warnings above first."
        itemise("What this assumes", answer.assumptions)
    for table in findings.all_tables[bool(answer) :]:
        tabulate(table)
    if not answer and (values := named_values(findings)):
        say("")
        width = max(len(name) for name, _ in values)
        for name, value in values:
            say(f"{name:<{width}}  {value}")
    if findings.notes or findings.left_out:
        say("")
    for note in findings.notes:
        say(note, "dim")
    for reason in findings.left_out:
        say(f"Left out: {reason}", "yellow")
    if closing:
        say("")
        say(closing, "bold")


def _grid(table: Table) -> rich.table.Table:
    grid = rich.table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, numeric in zip(table.head, numeric_columns(table), strict=True):
        grid.add_column(Text(printable(column.name)), justify="right" if numeric else "left", overflow="fold")
    for row in shown_rows(table):
        grid.add_row(*map(Text, row))
    return grid
