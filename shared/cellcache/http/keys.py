"""Which object a request names, who asks for it, and which title it belongs to."""

import re
import string
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_plus, urljoin, urlsplit

from cellcache.errors import CellcacheError
from cellcache.http.ranges import ByteRange, parse_range
from cellcache.messages import MAX_USER

NAMESPACES = "/_cellcache/route/"
"""Below it lie the keys of every route that has its own host or origin."""

_UNRESERVED = frozenset(string.ascii_letters + string.digits + "-._~")
_ESCAPE = re.compile(r"%([0-9A-Fa-f]{2})")
_PLAIN_PATH = re.compile(r"(?:/[\w~-][\w.~-]*)*/?", re.ASCII)
_CLIMB = re.compile(r"[/\\]\.\.(?:[/\\;]|$)")
_USER_SOURCE = re.compile(r"(?:query|header|cookie):[\w.-]+|cmcd|address")
_CMCD_TEXT = re.compile(r'(?:^|,)\s*(sid|nor|nrr)=\(?"((?:[^"\\]|\\.)*)"(?:;r="([\d-]+)")?')
_SEGMENT = re.compile(r"\.(?:ts|m4s|m4v|m4a|cmf[vat]|aac|vtt|m3u8|mpd)$|(?:init|seg|chunk|frag)[^/]*\.mp4$")
_RENDITION = re.compile(
    r"\d{3,4}p\d*|\d+x\d+|\d+k(?:bps)?|(?:stream|rendition|track|v)[-_]?\d|video|audio|hls|dash"
)


class TargetError(CellcacheError, ValueError):
    """A path that no cell will pass to the origin."""

    status = 400


class Asked(NamedTuple):
    """A request's meaning to the cache."""

    key: str
    """Names the object."""
    target: str
    """The path and query to send to the origin."""
    user: str | None
    next_target: str | None
    """The object that the player will ask for next, from CMCD's `nor`; this one if it names only a range."""
    next_range: ByteRange | None = None
    """The part of it that the player will ask for, from CMCD's `nrr`."""


@dataclass(frozen=True)
class KeyRules:
    """How requests are read. The user's parameter and `CMCD` reach neither the key nor the origin."""

    user_from: tuple[str, ...] = ("query:user", "cmcd")
    """Tried in order: `query:NAME`, `header:NAME`, `cookie:NAME`, `cmcd`, `address`."""
    ignore_query: tuple[str, ...] = ()
    """Parameters that go to the origin but stay out of the key; `*` means all."""

    def __post_init__(self) -> None:
        for source in self.user_from:
            if not _USER_SOURCE.fullmatch(source):
                raise CellcacheError(
                    f"{source!r} is no source of users; "
                    "use query:NAME, header:NAME, cookie:NAME, cmcd or address"
                )

    @cached_property
    def _user_in_headers(self) -> bool:
        """Or in the address: whether a request with no CMCD and no user's parameter can name a user."""
        return any(kind not in ("query", "cmcd") for kind, _, _ in self._user_sources)

    @cached_property
    def _user_sources(self) -> list[tuple[str, str, str]]:
        return [source.partition(":") for source in self.user_from]

    def read(
        self, raw_path: str, query: str, headers: Mapping[str, str], address: str | None = None
    ) -> Asked:
        """Read a request whose header names are in lower case."""
        path = normal_path(raw_path)
        key, target, taken = self._split_query(path, query) if query else (path, path, {})
        if not (taken or self._user_in_headers or "cmcd-session" in headers or "cmcd-request" in headers):
            return Asked(key, target, None, None, None)
        cmcd = _cmcd(taken, headers)
        part = parse_range(f"bytes={cmcd['nrr']}") if "nrr" in cmcd else None
        following = _resolve(path, cmcd["nor"]) if "nor" in cmcd else target if part else None
        return Asked(key, target, self._user(taken, cmcd, headers, address), following, part)

    def read_target(self, target: str) -> Asked:
        """Read a path with its query, as an operator types it."""
        return self.read(*split_target(target), {})

    def _split_query(self, path: str, query: str) -> tuple[str, str, dict[str, str]]:
        keyed, sent, taken = [], [], {}
        for parameter in query.split("&"):
            name, _, value = parameter.partition("=")
            if name == "CMCD" or f"query:{name}" in self.user_from:
                taken[name] = unquote_plus(value)
                continue
            sent.append(parameter)
            if name not in self.ignore_query and "*" not in self.ignore_query:
                keyed.append(parameter)
        key = f"{path}?{'&'.join(keyed)}" if keyed else path
        return key, f"{path}?{'&'.join(sent)}" if sent else path, taken

    def _user(
        self,
        query: Mapping[str, str],
        cmcd: Mapping[str, str],
        headers: Mapping[str, str],
        address: str | None,
    ) -> str | None:
        for kind, _, name in self._user_sources:
            if kind == "query":
                user = query.get(name)
            elif kind == "cmcd":
                user = cmcd.get("sid")
            elif kind == "header":
                user = headers.get(name.lower())
            elif kind == "cookie":
                user = _cookie(headers.get("cookie", ""), name)
            else:
                user = address
            if user:
                return user[:MAX_USER]
        return None


def split_target(target: str) -> tuple[str, str]:
    """The path and the escaped query of what an operator typed."""
    path, _, query = target.partition("?")
    return path, quote(query, safe=string.punctuation).replace("#", "%23")


def split_namespace(key: str) -> tuple[str, str]:
    """A key's namespace, which is empty for the default route, and its path and query."""
    if not key.startswith(NAMESPACES):
        return "", key
    label, slash, rest = key.removeprefix(NAMESPACES).partition("/")
    return NAMESPACES + label, slash + rest


def normal_path(path: str) -> str:
    """One spelling for equivalent paths (RFC 3986 §6.2.2), and none that climbs out of a base path."""
    if path and _PLAIN_PATH.fullmatch(path):
        return path
    if not path.startswith("/"):
        raise TargetError(f"the path {path[:80]!r} does not begin with /")
    decoded = unquote(path)
    if _CLIMB.search(decoded) or "\0" in decoded:
        raise TargetError(f"the path {path[:80]!r} has a '..' segment or a null byte")
    return _ESCAPE.sub(_normal_escape, quote(path, safe="/%!$&'()*+,;=:@", errors="replace"))


@lru_cache(maxsize=1 << 14)
def title_of(key: str) -> str:
    """What the planner counts: a stream's playlists and segments are their folder, less any rendition's."""
    namespace, path = split_namespace(key.partition("?")[0])
    if not _SEGMENT.search(path):
        return key
    *folders, name = path.split("/")
    while len(folders) > 2 and _RENDITION.fullmatch(folders[-1].lower()):
        folders.pop()
    if len(folders) == 1:  # no folder of its own: `/match-007.ts` belongs with `/match.m3u8`
        return f"{namespace}/" + re.sub(r"[-_.]?\d*\.\w+$", "", name)
    return namespace + "/".join(folders) + "/"


def _normal_escape(escape: re.Match[str]) -> str:
    character = chr(int(escape[1], 16))
    return character if character in _UNRESERVED else escape[0].upper()


def _cmcd(query: Mapping[str, str], headers: Mapping[str, str]) -> dict[str, str]:
    """The session id, next object and next range of CTA-5004's client data, from the query or headers."""
    if "CMCD" not in query and "cmcd-session" not in headers and "cmcd-request" not in headers:
        return {}
    texts = query.get("CMCD", ""), headers.get("cmcd-session", ""), headers.get("cmcd-request", "")
    found = _CMCD_TEXT.findall(",".join(texts))
    # Version 2 gives the range as a parameter of `nor`.
    ranges = [("nrr", part) for _, _, part in found if part]
    return dict([(name, value) for name, value, _ in found] + ranges)


def _resolve(path: str, reference: str) -> str | None:
    """A relative reference as a target on the same host; one that names a host is ignored."""
    try:
        reference = unquote(reference)
        if any(urlsplit(reference)[:2]):
            return None
        resolved = urlsplit(urljoin("http://cell" + path, reference))
        return normal_path(resolved.path) + (f"?{resolved.query}" if resolved.query else "")
    except ValueError:
        return None


def _cookie(header: str, name: str) -> str | None:
    for pair in header.split(";"):
        found, _, value = pair.strip().partition("=")
        if found == name:
            return value.strip('"')
    return None
