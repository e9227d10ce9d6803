"""Header fields: reading their values, and choosing which ones cross a cache."""

import re
from collections.abc import Collection, Iterable, Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime

Fields = tuple[tuple[str, str], ...]
"""Header lines in order, with names in lower case."""

_HOP_BY_HOP = frozenset(
    {"connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding", "upgrade"}
    | {"proxy-authenticate", "proxy-authentication-info", "proxy-authorization"}
)
_DIRECTIVE = re.compile(r'([\w-]+)\s*(?:=\s*(?:"((?:[^"\\]|\\.)*)"|([^,\s]*)))?')
_LONGEST_SECONDS = 2**31  # RFC 9111 §1.2.2


def combine(fields: Iterable[tuple[str, str]]) -> dict[str, str]:
    """One value for each name (RFC 9110 §5.3)."""
    combined: dict[str, str] = {}
    for name, value in fields:
        combined[name] = (
            combined[name] + ("; " if name == "cookie" else ", ") + value if name in combined else value
        )
    return combined


def request_headers(lines: Collection[tuple[bytes, bytes]]) -> dict[str, str]:
    """A request's header lines as a server hands them over, decoded and combined."""
    headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in lines}
    if len(headers) == len(lines):
        return headers
    return combine((name.decode("latin-1"), value.decode("latin-1")) for name, value in lines)


def end_to_end(fields: Iterable[tuple[str, str]]) -> Fields:
    """Drop the fields that speak of one connection (RFC 9110 §7.6.1)."""
    fields = tuple(fields)
    named = {token for name, value in fields if name == "connection" for token in tokens(value)}
    return tuple((name, value) for name, value in fields if name not in _HOP_BY_HOP and name not in named)


def tokens(value: str) -> list[str]:
    """The members of a comma-separated list, in lower case."""
    return [token for part in value.split(",") if (token := part.strip().lower())]


def directives(headers: Mapping[str, str]) -> dict[str, str]:
    """`Cache-Control` as names and arguments. Of two alike the first counts (RFC 9111 §4.2.1)."""
    found: dict[str, str] = {}
    for name, quoted, bare in _DIRECTIVE.findall(headers.get("cache-control", "")):
        found.setdefault(name.lower(), quoted or bare)
    return found


def seconds(value: str | None) -> int:
    """A count of seconds; zero if it is absent or malformed."""
    if not value or not (value.isascii() and value.isdigit()):
        return 0
    return min(int(value.lstrip("0")[:11] or 0), _LONGEST_SECONDS)


def instant(value: str | None) -> float | None:
    """An HTTP date as Unix time, if it is one."""
    if not value:
        return None
    try:
        moment = parsedate_to_datetime(value)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
