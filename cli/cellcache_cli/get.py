"""`cellcache get`: download an object from all the cells of a group at once."""

import asyncio
import re
from dataclasses import asdict
from pathlib import Path, PurePosixPath
from typing import Annotated
from urllib.parse import unquote

import typer
from rich.progress import DownloadColumn, TimeRemainingColumn, TransferSpeedColumn

from cellcache.errors import CellcacheError
from cellcache.sizes import format_size
from cellcache_cli.options import Json
from cellcache_cli.output import counted, note, print_json
from cellcache_cli.progress import progress_bar
from cellcache_client import Client, Download
from cellcache_services.runtime.tls import trusting


def command(
    url: Annotated[str, typer.Argument(help="The object at a cell, or under the controller's /watch/.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Where to save it. [default: its name, here]"),
    ] = None,
    sha256: Annotated[
        str | None, typer.Option("--sha256", metavar="HEX", help="Save nothing unless it has this digest.")
    ] = None,
    timeout: Annotated[
        float, typer.Option("--timeout", min=0.1, metavar="SECONDS", help="Give up on a silent server.")
    ] = 30,
    tls_ca: Annotated[
        Path | None, typer.Option("--tls-ca", metavar="PATH", help="More PEM certificates to trust.")
    ] = None,
    json: Json = False,
) -> None:
    """Download an object from all the cells of a group at once."""
    if sha256 is not None and not re.fullmatch(r"[0-9A-Fa-f]{64}", sha256):
        raise CellcacheError("--sha256 takes 64 hexadecimal digits, as sha256sum prints them")
    path = _destination(url, output)
    client = Client(timeout=timeout, verify=trusting(tls_ca) if tls_ca else True)
    done = asyncio.run(_download(client, url, path, sha256))
    if json:
        print_json({"file": str(path), **asdict(done)})
        return
    if done.fallback:
        note(f"Used a plain download: {done.fallback}.")
    sources = f" from {counted(len(done.cells), 'cell')}" if done.cells else ""
    note(f"Saved {path}: {format_size(done.size)}{sources} at {format_size(done.size / done.seconds)}/s")
    note(f"SHA-256 {done.sha256}")


async def _download(client: Client, url: str, path: Path, sha256: str | None) -> Download:
    figures = DownloadColumn(binary_units=True), TransferSpeedColumn(), TimeRemainingColumn()
    with progress_bar("Downloading", *figures) as show:
        async with client:
            return await client.download(url, path, sha256=sha256, progress=show)


def _destination(url: str, output: Path | None) -> Path:
    """The file named; or in a folder, the URL's last name, which never replaces a file."""
    if output is not None and not output.is_dir():
        return output
    name = PurePosixPath(unquote(re.sub(r"^[^/]*//[^/?#]*|[?#].*", "", url))).name
    if name in ("", "..") or not name.isprintable():
        raise CellcacheError(f"{url} does not end in a file name; pass -o FILE")
    path = (output or Path()) / name
    if path.exists():
        raise CellcacheError(f"{path} exists; pass -o {path} to replace it, or another name")
    return path
