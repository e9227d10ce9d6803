"""Writing a report to a file, with faults that say which file."""

import os
from pathlib import Path

from cellcache.errors import CellcacheError


def check_writable(path: Path) -> None:
    """Refuse a path before a long run, not after it."""
    nearest = next(place for place in (path, *path.absolute().parents) if os.path.exists(place))
    if os.path.isdir(path):
        raise CellcacheError(f"cannot write {path}: it is a folder; name a file in it")
    if nearest != path and not nearest.is_dir():
        raise CellcacheError(f"cannot write {path}: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK):
        raise CellcacheError(f"cannot write {path}: {nearest} is read-only; choose another place")


def save(path: Path, text: str) -> None:
    """Write a file as UTF-8, and make its folder if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8", newline="")
    except OSError as error:
        raise CellcacheError(f"cannot write {path}: {error.strerror}") from error
