"""A folder of HLS titles for modelled viewers. Segments are sparse files with no picture in them."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

KBPS = (400, 1200, 3000)
LIVE = "live"
_LIVE_WINDOW = 6


def playlist_path(title: str) -> str:
    return f"/{title}/index.m3u8"


def rendition_paths(title: str, kbps: int, segments: int) -> list[str]:
    """A rendition's playlist, then its segments."""
    return [f"/{title}/{kbps}k/{name}" for name in ("index.m3u8", *map(_segment, range(segments)))]


def write(folder: Path, titles: Iterable[str], segments: int, seconds: int) -> None:
    for title in titles:
        _write_multivariant(folder / title)
        _write_renditions(folder / title, range(segments), seconds, ended=True)


@contextmanager
def live(folder: Path, seconds: int) -> Iterator[None]:
    """Publish the title `LIVE`, one segment every so many seconds."""
    stop, began = threading.Event(), time.monotonic()

    def publish(first: int) -> None:
        _write_renditions(folder / LIVE, range(first, first + _LIVE_WINDOW), seconds, ended=False)

    def keep_publishing() -> None:
        first = 1
        while not stop.wait(began + first * seconds - time.monotonic()):
            publish(first)
            first += 1

    _write_multivariant(folder / LIVE)
    publish(0)
    thread = threading.Thread(target=keep_publishing, name="live-title")
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def _segment(number: int) -> str:
    return f"seg{number}.ts"


def _write_multivariant(folder: Path) -> None:
    variants = (f"#EXT-X-STREAM-INF:BANDWIDTH={kbps * 1000}\n{kbps}k/index.m3u8\n" for kbps in KBPS)
    folder.mkdir(parents=True)
    (folder / "index.m3u8").write_text("#EXTM3U\n" + "".join(variants))


def _write_renditions(title: Path, numbers: range, seconds: int, ended: bool) -> None:
    head = f"#EXTM3U\n#EXT-X-TARGETDURATION:{seconds}\n#EXT-X-MEDIA-SEQUENCE:{numbers.start}\n"
    listed = "".join(f"#EXTINF:{seconds},\n{_segment(number)}\n" for number in numbers)
    for kbps in KBPS:
        (folder := title / f"{kbps}k").mkdir(exist_ok=True)
        for path in (folder / _segment(number) for number in numbers):
            if not path.exists():
                with path.open("wb") as file:
                    file.truncate(kbps * 125 * seconds)
        (folder / "next").write_text(head + listed + ("#EXT-X-ENDLIST\n" if ended else ""))
        (folder / "next").replace(folder / "index.m3u8")
