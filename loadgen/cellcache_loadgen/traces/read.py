"""Reading files of any known format into one trace."""

import os
from collections.abc import Iterable
from dataclasses import replace

from cellcache_loadgen.traces.collecting import Collector
from cellcache_loadgen.traces.duplicates import duplicate_warnings
from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.formats import FORMATS, choose_format
from cellcache_loadgen.traces.keys import Keys
from cellcache_loadgen.traces.options import ReadOptions
from cellcache_loadgen.traces.reading import Reading
from cellcache_loadgen.traces.remarks import Remarks
from cellcache_loadgen.traces.rows import Rows
from cellcache_loadgen.traces.source import open_source
from cellcache_loadgen.traces.times import Calendar
from cellcache_loadgen.traces.trace import Skipped, Trace

Path = str | os.PathLike[str]

_MANY_UNREAD = 0.02
"""The share of a file's rows that may be unreadable without a warning."""


def read_trace(paths: Path | Iterable[Path], options: ReadOptions | None = None) -> Trace:
    """Read one file or several, merged by time. `-` is standard input."""
    options = options or ReadOptions()
    names = [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    calendar, keys, remarks = Calendar(options.time_format), Keys(options), Remarks()
    collector = Collector(calendar, remarks)
    formats: dict[str, None] = {}
    skipped: dict[str, Skipped] = {}
    for name in names:
        with open_source(name) as source:
            reading = Reading(source, options, remarks)
            if format_name := choose_format(reading):
                formats[format_name] = None
                _collect(reading, format_name, calendar, keys, collector)
            else:
                reading.note("empty")
        for reason, more in reading.skipped.items():
            before = skipped.get(reason, Skipped(0, more.first))
            skipped[reason] = Skipped(before.rows + more.rows, before.first)
    if not collector.rows:
        reasons = "".join(f"; {s.rows:,} skipped, from {s.first}: {reason}" for reason, s in skipped.items())
        if any(reason.startswith("answered") for reason in skipped):
            reasons += "; if the status is not HTTP's, pass --columns status="
        raise TraceError(f"there are no requests in {', '.join(names) or 'an empty list of files'}{reasons}")
    trace = collector.trace(options.limit)
    trace = replace(trace, objects=keys.spelled(trace.objects), formats=tuple(formats), skipped=skipped)
    for warning in duplicate_warnings(trace, options.ignore_query):
        remarks.warn(warning)
    return replace(trace, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings))


def _collect(
    reading: Reading, format_name: str, calendar: Calendar, keys: Keys, collector: Collector
) -> None:
    rows, before = None, collector.rows
    for frame in FORMATS[format_name].read(reading):
        rows = rows or Rows(reading, calendar, keys)  # only now has the format seen the header's units
        if frame.height and (frame := rows.tidy(frame)).height:
            collector.add(frame)
    if line := reading.text.guessed_at:
        reading.note(f"line {line} is not UTF-8, and was read as Windows-1252; see --encoding")
    if reading.unread > _MANY_UNREAD * (total := collector.rows - before + reading.unread):
        reading.warn(
            f"{reading.unread:,} of {total:,} rows could not be read as {format_name}, and any traffic in"
            " them is missing; see --format, --log-format and --columns"
        )
