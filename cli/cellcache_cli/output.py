"""What commands print: results on standard output, progress on standard error."""

import json
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

INTERRUPTED = 130
"""The exit status after Ctrl-C, as a shell gives it."""


def print_json(document: object) -> None:
    """The one JSON object of `--json`."""
    print(json.dumps(document, indent=2, allow_nan=False))


def note(message: str) -> None:
    """A line of progress."""
    print(printable(message), file=sys.stderr, flush=True)


def printable(value: object) -> str:
    """Text that cannot steer a terminal, whichever trace or server it came from."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def counted(number: int, noun: str) -> str:
    """`1 cell`, `1,200 requests`."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 1) -> None:
    """A table whose first `text_columns` are set left and whose figures are set right."""
    table = Table(box=box.SIMPLE_HEAD, show_header=any(columns), show_edge=False, pad_edge=False)
    for index, column in enumerate(columns):
        table.add_column(
            printable(column), justify="left" if index < text_columns else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(printable, row))
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)
