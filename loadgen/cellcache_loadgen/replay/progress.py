"""Showing how far a replay has come, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_LINE_SECONDS = 5


class Display:
    """A bar on a terminal, a line every few seconds in a log, or nothing."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown

    def say(self, text: str) -> None:
        if self._shown:
            print(text, file=sys.stderr, flush=True)

    @contextmanager
    def phase(self, name: str, total: int) -> Iterator[Callable[[int, int], None]]:
        """Yields a function that takes the requests and the errors so far."""
        if self._shown and sys.stderr.isatty():
            columns = TextColumn(name), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
            with Progress(*columns, TextColumn("{task.description}"), console=Console(stderr=True)) as bar:
                task = bar.add_task("", total=total)
                yield lambda done, errors: bar.update(task, completed=done, description=f"{errors:,} errors")
            return
        self.say(f"{name}: {total:,} requests")
        last_line = time.monotonic()

        def show(done: int, errors: int) -> None:
            nonlocal last_line
            if time.monotonic() - last_line >= _LINE_SECONDS:
                last_line = time.monotonic()
                self.say(f"{name}: {done:,} of {total:,}, {errors:,} errors")

        yield show
