"""Conditional requests (RFC 9110 §13), and the status and bytes that a request selects."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from cellcache.http.fields import instant
from cellcache.http.ranges import Span, parse_range

CONDITIONS = frozenset(
    {"if-match", "if-none-match", "if-modified-since", "if-unmodified-since", "if-range", "range"}
)

_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')


class Selection(NamedTuple):
    """The answer to a GET or HEAD: 200, 206, 304, 412 or 416, and the bytes that go with it."""

    status: int
    span: Span = Span(0, 0)


def select(method: str, request: Mapping[str, str], response: Mapping[str, str], size: int) -> Selection:
    """Evaluate conditions in the order of §13.2.2, then the range."""
    if CONDITIONS.isdisjoint(request):
        return Selection(200, Span(0, size))
    if (status := precondition(request, response)) is not None:
        return Selection(status)
    asked = parse_range(request.get("range")) if method == "GET" else None
    if asked is None or not _still_current(request.get("if-range"), response):
        return Selection(200, Span(0, size))
    if span := asked.span(size):
        return Selection(206, span)
    return Selection(200) if size == 0 and asked.first is None and asked.last else Selection(416)


def precondition(request: Mapping[str, str], response: Mapping[str, str]) -> int | None:
    """304 or 412 if a condition fails."""
    tag = response.get("etag")
    modified = instant(response.get("last-modified"))
    if "if-match" in request:
        if not any(one == "*" or _strongly_equal(one, tag) for one in _TAG.findall(request["if-match"])):
            return 412
    elif modified is not None and modified > (instant(request.get("if-unmodified-since")) or modified):
        return 412
    if "if-none-match" in request:
        listed = {one.removeprefix("W/") for one in _TAG.findall(request["if-none-match"])}
        return 304 if "*" in listed or (tag and tag.removeprefix("W/") in listed) else None
    since = instant(request.get("if-modified-since"))
    if since is not None and "last-modified" not in response:
        modified = instant(response.get("date"))  # RFC 9111 §4.3.2
    return 304 if since is not None and modified is not None and modified <= since else None


def conditions_hold(request: Mapping[str, str], response: Mapping[str, str]) -> bool:
    """Whether a request would get this response with its conditions as well as without them."""
    return precondition(request, response) is None and _still_current(request.get("if-range"), response)


def revalidation(request: Mapping[str, str]) -> dict[str, str]:
    """The fields by which a viewer asks whether its own copy is current. `*` names no copy."""
    if request.get("if-none-match") == "*" or "if-match" in request or "if-unmodified-since" in request:
        return {}
    return {name: request[name] for name in ("if-none-match", "if-modified-since") if name in request}


def strong_validator(response: Mapping[str, str]) -> str | None:
    """What proves that two ranges are of one version (RFC 9111 §3.4), if the origin gives anything."""
    tag = response.get("etag")
    if tag and not tag.startswith("W/"):
        return tag
    return response["last-modified"] if has_settled(response) else None


def has_settled(response: Mapping[str, str]) -> bool:
    """Whether `Last-Modified` is a second behind `Date`, so that no later change can share it (§8.8.2.2)."""
    modified, date = instant(response.get("last-modified")), instant(response.get("date"))
    return modified is not None and date is not None and date - modified >= 1


def _strongly_equal(one: str, other: str | None) -> bool:
    return one == other and not one.startswith("W/")


def _still_current(if_range: str | None, response: Mapping[str, str]) -> bool:
    if if_range is None:
        return True
    return _strongly_equal(if_range, response.get("etag")) or if_range == response.get("last-modified")
