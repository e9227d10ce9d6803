"""The Common Log Format and all that add to its ends: nginx, Apache, Traefik, Varnish, Fastly, lancache."""

import re
from collections.abc import Iterator

import polars as pl

from cellcache_loadgen.traces.layouts import HOST_NAME, IP, QUOTED, RANGES, Layout, LineFormat
from cellcache_loadgen.traces.reading import Reading

_ADDRESSES = r"[^\s,]+(?:, ?[^\s,]+)*"
_LOGIN = r'(?P<remote_user>[^\["]*?[^\s\["]|"")'
_COMMON = (
    r'\s+\[(?P<time_local>[^\]]+)\]\s+"(?P<request>.*?)"'
    r"\s+(?P<status>-?\d+|-)\s+(?P<body_bytes_sent>\d+|-)(?:\s|$)"
)
_AFTER_AGENT = rf'^\s*"{QUOTED}"\s+"{QUOTED}"'
_EXTRAS = RANGES | {
    "http_referer": rf'^\s*"({QUOTED})"',
    "http_user_agent": rf'^\s*"{QUOTED}"\s+"({QUOTED})"',
}
_FORWARDED = {"http_x_forwarded_for": rf'{_AFTER_AGENT}(?:\s+|.*?(?:for|xff)=)"?({IP})(?:[",\s]|$)'}
_HOST = {"host": rf'{_AFTER_AGENT}.*?\s(?:"|host="?)({HOST_NAME})(?::\d+)?(?:["\s]|$)'}

_CLIENT = rf"(?P<remote_addr>{_ADDRESSES})\s+"
_SITE = rf"(?P<host>{HOST_NAME}|[\w.-]+:\d+)(?::\d+)?\s+"
_PLAIN = Layout(rf"^{_CLIENT}-\s+{_LOGIN}{_COMMON}", _EXTRAS | _FORWARDED | _HOST)
_LANCACHE = Layout(
    rf"^\[[^\]]*\] (?P<remote_addr>\S+) / (?P<http_x_forwarded_for>.*?) - {_LOGIN}{_COMMON}",
    _EXTRAS | {"host": rf'{_AFTER_AGENT}\s+"[^"]*"\s+"([^"]*)"'},
)
_PREFIXED = Layout(rf"(?:^|\s)(?:{_SITE})?{_CLIENT}-\s+{_LOGIN}{_COMMON}", _EXTRAS | _FORWARDED)
"""Apache's vhost_combined, and whatever else stands before the address."""
_LIGHTTPD = Layout(rf"^{_CLIENT}{_SITE}(?P<remote_user>\S+){_COMMON}", _EXTRAS | _FORWARDED)
_WITH_IDENT = Layout(rf"(?:^|\s){_CLIENT}\S+\s+(?P<remote_user>\S+){_COMMON}", _EXTRAS | _FORWARDED)

_FORMAT = LineFormat("an access log", _PLAIN, _LANCACHE, _PREFIXED, _LIGHTTPD, _WITH_IDENT)
_TWO_COUNTS = re.compile(r'HTTP/[\d.]+" \d{3} (\d+) (\d+)(?:\s|$)')

recognises = _FORMAT.recognises


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    counts = [(int(m[1]), int(m[2])) for line in reading.text.head if (m := _TWO_COUNTS.search(line))]
    if sum(second for _, second in counts) > 2 * sum(first for first, _ in counts):
        reading.warn(
            "the number after the status was read as the bytes sent, but a larger one follows it; if that is"
            " the bytes sent, pass --log-format"
        )
    return _FORMAT.read(reading)
