"""Options that several commands take, spelled and explained once."""

from pathlib import Path
from typing import Annotated

import typer

from cellcache.errors import CellcacheError

DEFAULT_CONTROLLER = "http://127.0.0.1:8000"
DEFAULT_STATE_DIR = Path("cellcache-state")
DEFAULT_STRATEGY = "adaptive"

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
Cells = Annotated[int, typer.Option("--cells", min=1, metavar="N", help="How many cells.")]
Strategy = Annotated[
    str,
    typer.Option(
        "--strategy", metavar="NAME", help="adaptive, hash, random, preference, fractions or context."
    ),
]
Controller = Annotated[str, typer.Option("--controller", metavar="URL", help="The controller's address.")]
TokenText = Annotated[str | None, typer.Option("--token", metavar="SECRET", help="The controller's token.")]
TokenFile = Annotated[
    Path | None,
    typer.Option(
        "--token-file",
        metavar="PATH",
        help=f"A file that holds the token. [default: {DEFAULT_STATE_DIR}/token, where `up` keeps it]",
    ),
]


def find_token(token: str | None, token_file: Path | None) -> str | None:
    """The token given, else the one in the file, else that of an `up` run in this folder."""
    if token:
        return token
    path = token_file or DEFAULT_STATE_DIR / "token"
    try:
        return path.read_text(errors="replace").strip()
    except OSError as error:
        if token_file is None:
            return None
        raise CellcacheError(f"cannot read the token file {path}: {error.strerror}") from error
