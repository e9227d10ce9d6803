"""Reading files of any known format into one trace."""

import os
from collections.abc import Iterable
from dataclasses import replace

from cellcache_loadgen.traces.collecting import Collector
from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.formats import FORMATS, choose_format
from cellcache_loadgen.traces.options import ReadOptions
from cellcache_loadgen.traces.reading import Reading
from cellcache_loadgen.traces.rows import Rows
from cellcache_loadgen.traces.source import open_source
from cellcache_loadgen.traces.times import Calendar
from cellcache_loadgen.traces.trace import Skipped, Trace

Path = str | os.PathLike[str]


def read_trace(paths: Path | Iterable[Path], options: ReadOptions | None = None) -> Trace:
    """Read one file or several, merged by time. `-` is standard input."""
    options = options or ReadOptions()
    names = [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    calendar = Calendar(options.time_format)
    collector = Collector(calendar)
    formats: dict[str, None] = {}
    skipped: dict[str, Skipped] = {}
    notes: list[str] = []
    for name in names:
        with open_source(name) as source:
            reading = Reading(source, options)
            if format_name := choose_format(reading):
                formats[format_name] = None
                _collect(reading, format_name, calendar, collector)
            else:
                reading.note("empty")
        notes += reading.notes
        for reason, more in reading.skipped.items():
            before = skipped.get(reason, Skipped(0, more.first))
            skipped[reason] = Skipped(before.rows + more.rows, before.first)
    if not collector.rows:
        reasons = "".join(f"; {s.rows:,} skipped, from {s.first}: {reason}" for reason, s in skipped.items())
        raise TraceError(f"there are no requests in {', '.join(names) or 'an empty list of files'}{reasons}")
    trace = collector.trace(options.limit)
    return replace(trace, formats=tuple(formats), skipped=skipped, notes=(*notes, *trace.notes))


def _collect(reading: Reading, format_name: str, calendar: Calendar, collector: Collector) -> None:
    rows = None
    for frame in FORMATS[format_name].read(reading):
        rows = rows or Rows(reading, calendar)  # only now has the format seen the header's units
        if frame.height:
            collector.add(rows.tidy(frame))
    if line := reading.text.guessed_at:
        reading.note(f"line {line} is not UTF-8, and was read as Windows-1252; see --encoding")
