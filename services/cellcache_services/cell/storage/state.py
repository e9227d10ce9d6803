"""A cell's directory: its lock, its format version, and the little that is remembered beside the pieces."""

import fcntl
import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec import Struct, ValidationError, convert, to_builtins
from xxhash import xxh3_64_hexdigest

from cellcache.errors import CellcacheError
from cellcache_services.cell.purges import PurgeRule

log = logging.getLogger(__name__)

FORMAT = 2


class Remembered(Struct):
    """What lets a cell serve on, rightly, when it restarts while the controller is away."""

    charter: dict[str, Any] | None = None
    purges: list[PurgeRule] = []
    purges_forgotten: int = 0
    origin: str = ""
    origin_changed: float = 0
    """When `origin` took another's place."""
    former_rules: dict[str, Any] | None = None
    """Earlier rules that gave blocks other homes, where some may still lie."""
    former_rules_until: float = 0


class StateDirectory:
    """`state.json`, `index.sqlite` and `pieces/`. One cell at a time may use it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.pieces = path / "pieces"
        self._file = path / "state.json"
        try:
            self.pieces.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.pieces, os.O_RDONLY)
        except OSError as fault:
            raise CellcacheError(f"cannot use the state directory {path}: {fault.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise CellcacheError(f"another cell is using {path}; give each its own --state-dir") from None
        self._format = 0
        self.remembered = self._recall()
        if self._format < FORMAT:  # before any file moves, so that an earlier release refuses the directory
            with suppress(OSError):
                self.remember(self.remembered)

    def close(self) -> None:
        os.close(self._lock)

    def _recall(self) -> Remembered:
        """A damaged file is passed over: the controller and the peers know all that it held."""
        try:
            stored = json.loads(self._file.read_bytes())
            if stored["digest"] != _digest(stored["format"], stored["state"]):
                raise ValueError("it fails its digest")
            if stored["format"] > FORMAT:
                raise CellcacheError(
                    f"{self.path} is in format {stored['format']}, of a newer cellcache; upgrade"
                )
            self._format = stored["format"]
            return convert(stored["state"], Remembered)
        except FileNotFoundError:
            return Remembered()
        except (OSError, ValueError, KeyError, TypeError, ValidationError) as fault:
            log.warning("ignoring the damaged %s: %s", self._file, fault)
            return Remembered()

    def remember(self, remembered: Remembered) -> None:
        state = to_builtins(remembered)
        unfinished = self._file.with_suffix(".unfinished")
        # The charter may hold credentials for the origin.
        with open(unfinished, "w", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            json.dump({"format": FORMAT, "digest": _digest(FORMAT, state), "state": state}, file)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(self._file)


def _digest(version: object, state: object) -> str:
    return xxh3_64_hexdigest(json.dumps([version, state], sort_keys=True).encode())
