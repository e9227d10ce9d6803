"""Wowza Streaming Engine's access log: a W3C log of events in sessions, with running totals of bytes."""

from collections.abc import Iterator

import polars as pl

from cellcache_loadgen.traces.dates import read_day
from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.formats import w3c
from cellcache_loadgen.traces.reading import Reading

_NEEDED = ("date", "time", "x-event", "x-sname")
_COLUMNS = dict.fromkeys(("line", "range_start", "sent", "size"), pl.Int64)
_COLUMNS_OF_TEXT = dict.fromkeys(("time", "address", "object"), pl.String)
_OTHER_EVENT = "an event that ends no playback"

Event = dict[str, str]


def recognises(reading: Reading) -> int:
    named = any({"x-event", "x-sname"} <= set(w3c.fields_in(line)) for line in reading.text.head)
    return len(reading.text.head) if named else 0


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    if reading.columns.given:
        raise TraceError(f"{reading.source.name} is a Wowza log of events, to which --columns does not apply")
    reading.warn(
        "Wowza logs playbacks and not requests, so each counts as one read from its stream's start;"
        " seeks, renditions and where a viewer joined a live stream cannot be told"
    )
    playbacks = _Playbacks()
    for header, header_line, rows in w3c.tables(reading):
        if missing := [name for name in _NEEDED if name not in header]:
            raise reading.error(header_line, f"a Wowza log needs {', '.join(missing)} among its #Fields")
        requests = []
        for line, values in rows.select("line", "values").iter_rows():
            if request := playbacks.take(dict(zip(header, values, strict=True))):
                requests.append({"line": line, **request})
            else:
                reading.skip(_OTHER_EVENT, line, expected=True)
        yield pl.DataFrame(requests, schema={**_COLUMNS, **_COLUMNS_OF_TEXT})


class _Playbacks:
    """Turns each `stop` or `destroy` into a request for the bytes sent since the one before."""

    def __init__(self) -> None:
        self._began: dict[tuple[str, str], str] = {}
        self._counted: dict[tuple[str, str], int] = {}
        self._publishers: set[str] = set()

    def take(self, event: Event) -> dict[str, object] | None:
        kind, stream = event["x-event"], event["x-sname"]
        client = event.get("c-client-id") or event.get("c-ip", "")
        key = client, stream
        if kind == "publish":
            self._publishers.add(client)
        elif kind == "play":
            self._began.setdefault(key, _time(event))
        if kind not in ("stop", "destroy") or stream == "-" or client in self._publishers:
            return None
        total = _number(event, "sc-stream-bytes") or _number(event, "sc-bytes")
        before, time = self._counted.pop(key, 0), self._began.pop(key, None)
        if kind == "stop":
            self._counted[key] = total
        if total <= before:
            return None
        size, sent = _number(event, "x-file-size") or None, total - before
        if size:  # the totals include the protocol's overhead, and parts that were watched twice
            sent = min(sent, size)
            before = min(before, size - sent)
        application = event.get("x-app", "-")
        return {
            "time": time or _time(event),
            "address": event.get("c-ip", client),
            "object": f"/{stream}" if application == "-" else f"/{application}/{stream}",
            "size": size,
            "range_start": before,
            "sent": sent,
        }


def _time(event: Event) -> str:
    zone = event.get("tz", "")
    return f"{event['date']} {event['time']} {zone if read_day('2000-01-01', zone.lower()) else ''}"


def _number(event: Event, name: str) -> int:
    value = event.get(name, "")
    return int(value) if value.isdecimal() and len(value) < 16 else 0
