"""A bar on standard error while a command works, if that is a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, ProgressColumn


@contextmanager
def progress_bar(label: str, *figures: ProgressColumn) -> Iterator[Callable[[float, float | None], None]]:
    """Yields a function that takes how much is done, and of how much if that is known."""
    console = Console(stderr=True)
    with Progress(
        label, BarColumn(), *figures, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
