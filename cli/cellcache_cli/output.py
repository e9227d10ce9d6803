"""What commands print: results on standard output, progress on standard error."""

import json
import sys
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

_COLUMN_GAP = 2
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
    console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200)
    header, *body = lines = [list(map(printable, line)) for line in (columns, *rows)]
    widths = _column_widths(lines, console.width - _COLUMN_GAP * (len(header) - 1))
    has_room = sum(widths) + (_COLUMN_GAP + 1) * (len(header) - 1) <= console.width
    table = Table(
        box=box.SIMPLE_HEAD,
        show_header=any(columns),
        show_edge=False,
        pad_edge=False,
        padding=(0, 1, 0, int(has_room)),
    )
    for index, (name, width) in enumerate(zip(header, widths, strict=False)):
        table.add_column(
            name, justify="left" if index < text_columns else "right", overflow="fold", max_width=width
        )
    for line in body:
        table.add_row(*line)
    console.print(table)


def _column_widths(lines: list[list[str]], room: int) -> list[int]:
    """Narrow the columns that can wrap between words. Rich narrows the widest, and so breaks words."""
    columns = list(zip_longest(*lines, fillvalue=""))
    widths = [max(map(cell_len, column)) for column in columns]
    least = [max(map(cell_len, " ".join(column).split()), default=0) for column in columns]
    for _ in range(min(sum(widths) - room, sum(widths) - sum(least))):
        widths[max(range(len(widths)), key=lambda index: widths[index] - least[index])] -= 1
    return widths
