"""The disk space that caches really take while they work."""

import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_SAMPLE_SECONDS = 0.5


def allocated_bytes(folder: Path) -> int:
    """The disk blocks of all files under a folder."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.stat(os.path.join(parent, name)).st_blocks * 512
    return total


@contextmanager
def sampling(folders: Sequence[Path]) -> Iterator[dict[float, int]]:
    """Yields a table that gets the folders' total, by monotonic time, twice a second and at the end."""
    samples: dict[float, int] = {}
    stop = threading.Event()

    def sample() -> None:
        while not stop.is_set():
            stop.wait(_SAMPLE_SECONDS)
            samples[time.monotonic()] = sum(map(allocated_bytes, folders))

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield samples
    finally:
        stop.set()
        thread.join()
