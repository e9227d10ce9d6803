"""Options that several commands take, spelled and explained once."""

from pathlib import Path
from typing import Annotated

import typer

from cellcache.errors import CellcacheError

DEFAULT_CONTROLLER = "http://127.0.0.1:8000"
DEFAULT_STATE_DIR = Path("cellcache-state")
_DISK_BLOCK = 4096

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
Cells = Annotated[int, typer.Option("--cells", min=1, metavar="N", help="How many cells.")]
Strategy = Annotated[
    str,
    typer.Option(
        "--strategy", metavar="NAME", help="adaptive, hash, random, preference, fractions or context."
    ),
]


def check_capacity(capacity: int) -> None:
    """Refuse a live capacity that can only be a slip, such as the count of objects that `simulate` takes."""
    if capacity < _DISK_BLOCK:
        raise CellcacheError(f"--capacity of {capacity} bytes is too small to hold anything; try 512MiB")
