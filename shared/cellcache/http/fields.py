"""Header fields: reading their values, and choosing which ones cross a cache."""

import re
from collections.abc import Collection, Iterable, Mapping
from datetime import UTC, datetime

Fields = tuple[tuple[str, str], ...]
"""Header lines in order, with names in lower case."""

_HOP_BY_HOP = frozenset(
    {"connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding", "upgrade"}
    | {"proxy-authenticate", "proxy-authentication-info", "proxy-authorization"}
)
_DIRECTIVE = re.compile(r'([\w-]+)\s*(?:=\s*(?:"((?:[^"\\]|\\.)*)"|([^,\s]*)))?')
_LONGEST_SECONDS = 2**31  # RFC 9111 §1.2.2
_IN_SECONDS = frozenset({"max-age", "s-maxage", "stale-if-error", "stale-while-revalidate"})

CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
"""Any but the tab: no field value may have one (RFC 9110 §5.5)."""

# A Dictionary of Structured Fields (RFC 8941 §3.2).
# Groups repeat as `(?>(?:...)*)`, since `(?:...)*+` matches wrongly before Python 3.11.5.
_KEY = r"[a-z*][a-z0-9_.*-]*+"
_BARE = (
    r"""(?:-?[0-9]{1,15}(?:\.[0-9]{1,3})?|"(?>(?:[ !#-\[\]-~]|\\["\\])*)"|\?[01]|:[A-Za-z0-9+/=]*+:"""
    r"|[A-Za-z*][A-Za-z0-9!#$%&'*+.^_`|~:/-]*+)"
)
_PARAMETERS = rf"(?>(?:; *{_KEY}(?:={_BARE})?)*)"
_MEMBER = re.compile(
    rf"({_KEY})(?:=({_BARE}|\((?>(?: *{_BARE}{_PARAMETERS})*) *\)))?{_PARAMETERS}(?:[ \t]*,[ \t]*(?!\Z)|\Z)"
)

# The three forms of RFC 9110 §5.6.7, which a cache reads without regard to case (RFC 9111 §4.2).
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_DATES = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"[a-z]{{3}}, (?P<day>\d\d) (?P<month>[a-z]{{3}}) (?P<year>\d{{4}}) {_CLOCK} GMT",
        rf"[a-z]{{3,6}}day, (?P<day>\d\d)-(?P<month>[a-z]{{3}})-(?P<year>\d\d) {_CLOCK} GMT",
        rf"[a-z]{{3}} (?P<month>[a-z]{{3}}) (?P<day>[ \d]\d) {_CLOCK} (?P<year>\d{{4}})",
    )
]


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


def response_directives(response: Mapping[str, str]) -> dict[str, str]:
    """The directives that bind this cache: a valid `CDN-Cache-Control`, else `Cache-Control` (RFC 9213)."""
    return _targeted(response) or directives(response)


def states_lifetime(response: Mapping[str, str], said: Mapping[str, str]) -> bool:
    """Whether a response with these directives has an explicit lifetime."""
    return "s-maxage" in said or "max-age" in said or ("expires" in response and not _targeted(response))


def _targeted(response: Mapping[str, str]) -> dict[str, str]:
    """`CDN-Cache-Control`, or nothing if it is absent, malformed or has a lifetime that is no integer."""
    text, position, members = response.get("cdn-cache-control", "").strip(), 0, {}
    while position < len(text):
        if not (member := _MEMBER.match(text, position)):
            return {}
        members[member[1]], position = member[2] or "?1", member.end()
    if not all(members[name].isdigit() for name in _IN_SECONDS & members.keys()):
        return {}
    return {
        name: "" if value == "?1" else value.strip('"') for name, value in members.items() if value != "?0"
    }


def seconds(value: str | None) -> int:
    """A count of seconds; zero if it is absent or malformed."""
    if not value or not (value.isascii() and value.isdigit()):
        return 0
    return min(int(value.lstrip("0")[:11] or 0), _LONGEST_SECONDS)


def instant(value: str | None) -> float | None:
    """An HTTP date as Unix time. Another zone than GMT, or any other liberty, makes it no date."""
    if not value or not (
        date := next(filter(None, (form.fullmatch(value.strip()) for form in _DATES)), None)
    ):
        return None
    year, day, hour, minute, second = map(int, date.group("year", "day", "hour", "minute", "second"))
    if len(date["year"]) == 2:
        year += 2000 if year < 70 else 1900
    try:
        month = _MONTHS.index(date["month"].lower()) + 1
        return datetime(
            year, month, day, hour, minute, 59 if second == 60 else second, tzinfo=UTC
        ).timestamp()
    except ValueError:
        return None
