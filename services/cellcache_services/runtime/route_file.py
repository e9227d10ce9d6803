"""The `[[route]]` tables of a TOML file, read at start and again whenever the file changes."""

import asyncio
import logging
import re
import tomllib
from pathlib import Path
from typing import Any

from cellcache.errors import CellcacheError
from cellcache.http.routes import RouteError, Routes, Table

log = logging.getLogger(__name__)

POLL_SECONDS = 0.5
_HEADER = re.compile(r"""\s*\[\[\s*["']?route["']?\s*\]\]""")
_OTHER_HEADER = re.compile(r"\s*\[(?!\s*route\.)[\w\[\]. -]+\]\s*(?:#|$)")


class RouteFileError(CellcacheError):
    """A file whose routes cannot be used. The message has the line."""


class RouteFile:
    """The routes in force. They change only to a set in which every route is right."""

    def __init__(self, path: Path | None, default: Table, user_from: tuple[str, ...]) -> None:
        """Raises `RouteFileError`."""
        self.default = default
        self.tables: list[dict[str, Any]] = []
        self.routes = Routes(default, (), user_from)
        self.failure: str | None = None
        """Why the file's present content is not in force, if it is not."""
        self._path = path
        self._user_from = user_from
        self._tried = self._seen = self._read() if path else ""
        self._adopt(self._tried)

    async def reload(self) -> bool:
        """Look at the file again. True if the routes have changed."""
        if self._path is None:
            return False
        before = self.tables
        try:
            text = await asyncio.to_thread(self._read)
            # A file caught while it is being written may be valid and short, so it must read the same twice.
            settled, self._seen = text == self._seen, text
            if not settled or text == self._tried:
                return False
            self._tried = text
            self._adopt(text)
        except RouteFileError as error:
            if str(error) != self.failure:
                log.error("%s; the former routes stay in force", error)
            self.failure = str(error)
            return False
        self.failure = None
        if self.tables != before:
            log.info(
                "%s has changed; routes in force: %s", self._path, ", ".join(r.name for r in self.routes)
            )
            self.warn()
        return self.tables != before

    def warn(self) -> None:
        for warning in self.routes.warnings():
            log.warning("%s", warning)

    def _read(self) -> str:
        assert self._path
        try:
            return self._path.read_text(encoding="utf-8-sig")
        except (OSError, UnicodeError) as error:
            self._tried = "\0"  # whatever it holds when it is back is news
            cause = getattr(error, "strerror", None) or error
            raise RouteFileError(f"cannot read the routes in {self._path}: {cause}") from error

    def _adopt(self, text: str) -> None:
        try:
            document = tomllib.loads(text)
        except ValueError as error:
            raise RouteFileError(f"{self._path} is not valid TOML: {error}") from error
        tables = document.get("route", [])
        misplaced = re.search(
            r"^[ \t]*(\[\[\s*(?:routes|[\w.]+\.routes?)\s*\]\]|\[\s*routes?\s*\])", text, re.M
        )
        if misplaced or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            line = text.count("\n", 0, misplaced.start()) + 1 if misplaced else _line_of(text, 0, None)
            raise RouteFileError(f"{self._path} line {line}: begin each route with [[route]]")
        tables = [{key.replace("-", "_"): value for key, value in table.items()} for table in tables]
        try:
            self.routes = Routes(self.default, tables, self._user_from)
        except RouteError as error:
            line = _line_of(text, error.index, error.key)
            raise RouteFileError(f"{self._path} line {line}: {error}") from None
        self.tables = tables


def _line_of(text: str, index: int, key: str | None) -> int:
    """The line of a route's key; else of its header; else of the array that stands for the headers."""
    lines = text.split("\n")
    headers = [number for number, line in enumerate(lines) if _HEADER.match(line)]
    if index >= len(headers):
        return next((number for number, line in enumerate(lines, 1) if re.match(r"\s*route\s*=", line)), 1)
    if key:
        spelt = re.escape(key).replace("_", "[-_]")
        for number in range(headers[index] + 1, len(lines)):
            if re.match(rf"""\s*(?:\[route\.)?["']?{spelt}["']?\s*[=.\]]""", lines[number]):
                return number + 1
            if _OTHER_HEADER.match(lines[number]):
                break
    return headers[index] + 1
