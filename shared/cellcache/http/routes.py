"""Routes: which origin and which settings a request gets, by its `Host` and path.

A route with its own host or origin has a namespace, `/_cellcache/route/HOST~DIGEST`, which begins each of its
keys and targets. The digest is of the origin's address, so objects of two origins never share a key, and a
key alone is enough to find the route again. The default route's keys are plain paths.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, lru_cache
from typing import Any
from urllib.parse import urlsplit

from pydantic import StrictBool, ValidationError, field_validator
from xxhash import xxh3_64_hexdigest

from cellcache.errors import CellcacheError
from cellcache.http.fields import Fields
from cellcache.http.keys import (
    NAMESPACES,
    Asked,
    KeyRules,
    TargetError,
    normal_path,
    split_namespace,
    split_target,
)
from cellcache.http.kinds import names_playlist
from cellcache.http.route_settings import DEFAULTS, RouteSettings, checked_host, without_password

Table = Mapping[str, Any]
"""Settings by name, as a `[[route]]` table gives them: only those that the operator wrote."""

_ANY_HOST = "-"
_REMEMBERED = 1024


class RouteError(CellcacheError):
    """A route that cannot be used."""

    def __init__(self, message: str, index: int, key: str | None = None) -> None:
        super().__init__(message)
        self.index = index
        """The table's place among the routes."""
        self.key = key


class Misdirected(TargetError):
    """A request that no route takes, in a pool with no default origin."""

    status = 421


class _RouteTable(RouteSettings):
    name: str | None = None
    host: str | None = None
    prefix: str = "/"
    strip_prefix: StrictBool = False

    @field_validator("host")
    @classmethod
    def _is_a_host(cls, host: str) -> str:
        return checked_host(host)

    @field_validator("prefix")
    @classmethod
    def _is_a_path(cls, prefix: str) -> str:
        if "?" in prefix or "*" in prefix or f"{prefix}/".startswith("/_cellcache/"):
            raise ValueError(f"{prefix!r} is not a prefix of content; write one like /live/")
        return normal_path(prefix)


@dataclass(frozen=True)
class Route:
    name: str
    """For logs and metrics."""
    host: str | None
    prefix: str
    """Whole segments, without the closing slash: empty for every path."""
    strip_prefix: bool
    namespace: str
    settings: RouteSettings
    keys: KeyRules

    @cached_property
    def response_fields(self) -> Fields:
        """What the operator sets on responses. An empty value removes the field."""
        headers = self.settings.response_headers
        return tuple((name.lower(), value.encode().decode("latin-1")) for name, value in headers.items())

    def covers(self, path: str) -> bool:
        return path.startswith(self.prefix) and path[len(self.prefix) : len(self.prefix) + 1] in "/?\n"

    def origin_target(self, target: str) -> str:
        """The path and query that the origin is asked for, below its base path."""
        rest = target[len(self.namespace) + len(self.prefix) * self.strip_prefix :]
        return rest if rest.startswith("/") else f"/{rest}"


class Routes:
    """The routes in force. Those for the request's host come first; among them the longest prefix wins."""

    def __init__(
        self, default: Table, tables: Sequence[Table] = (), user_from: tuple[str, ...] = KeyRules.user_from
    ) -> None:
        """Raises `RouteError` for a wrong table."""
        settings = RouteSettings.model_validate(default)
        self.default = Route("default", None, "", False, "", settings, _key_rules(settings, user_from))
        self._by_host: dict[str | None, list[Route]] = {}
        for index, table in enumerate(tables):
            route = _route(index, table, default, user_from)
            siblings = self._by_host.setdefault(route.host, [])
            if any(other.prefix == route.prefix for other in siblings):
                raise RouteError("an earlier route has the same host and prefix", index)
            siblings.append(route)
            siblings.sort(key=lambda sibling: -len(sibling.prefix))
        self.by_host = any(self._by_host)
        """Whether `Host` matters at all."""
        self.check_access = any(route.settings.check_access for route in self)
        """Whether any route does."""
        # Where there are routes, every hit passes through these two.
        self._locate = lru_cache(_REMEMBERED)(self._find)
        self._route_of = lru_cache(_REMEMBERED)(self._find_of)

    def __iter__(self) -> Iterator[Route]:
        yield self.default
        for routes in self._by_host.values():
            yield from routes

    def read(
        self, raw_path: str, query: str, headers: Mapping[str, str], address: str | None = None
    ) -> Asked:
        """Read a request. A path in a namespace stands for that route's host, whatever `Host` says."""
        route, path = self.default, raw_path
        if self._by_host or raw_path.startswith(NAMESPACES):
            route, path = self._locate(raw_path, headers.get("host", "") if self.by_host else "")
        asked = route.keys.read(path, query, headers, address)
        if asked.key.startswith("/_cellcache/"):
            raise OwnPath("paths under /_cellcache/ are the cell's own")
        if query and self.check_access and route.settings.check_access and names_playlist(path):
            # A playlist may hand its viewer's signature on to its segments.
            asked = asked._replace(key=asked.target)
        if not (namespace := route.namespace):
            return asked
        key, target, user, following, part = asked
        return Asked(namespace + key, namespace + target, user, following and namespace + following, part)

    def _find(self, raw_path: str, authority: str) -> tuple[Route, str]:
        """A request's route, and its path outside any namespace."""
        host = host_name(authority)
        if raw_path.startswith(NAMESPACES):
            host, raw_path = _host_and_path(raw_path)
        route = self.match(host, path := normal_path(raw_path))
        if self._by_host and route is self.default and route.settings.origin is None:
            raise Misdirected("no route has this host and path, and there is no default origin")
        return route, path

    def read_target(self, target: str) -> Asked:
        """Read a path with its query, as an operator types it; or a key."""
        return self.read(*split_target(target), {})

    def warnings(self) -> list[str]:
        """What the operator should hear at start."""
        return [
            f"the route {route.name} ignores the query ({', '.join(route.settings.ignore_query)}) without "
            "--check-access: if that holds a signature, anyone can fetch a cached object without one"
            for route in self
            if route.settings.ignore_query and not route.settings.check_access
        ]

    def match(self, host: str | None, path: str) -> Route:
        for routes in (self._by_host.get(host, ()) if host else (), self._by_host.get(None, ())):
            for route in routes:
                if route.covers(path):
                    return route
        return self.default

    def of(self, key: str) -> Route | None:
        """The route of a key or a target. None if the routes have changed so that none leads to it."""
        return self._route_of(key) if self._by_host or key.startswith(NAMESPACES) else self.default

    def _find_of(self, key: str) -> Route | None:
        namespace, path = split_namespace(key)
        route = self.match(_host_and_path(key)[0] if namespace else None, path)
        return route if route.namespace == namespace else None

    def settings_of(self, key: str) -> RouteSettings:
        route = self.of(key)
        return route.settings if route else DEFAULTS

    def spelling(self, path: str) -> str:
        """A path or a prefix as keys spell it, in the namespace that it names."""
        return (self.of(path) or self.default).keys.read_target(path).key

    def prefixes(self, prefix: str) -> list[str]:
        """The prefixes of all the keys that paths under this prefix can have."""
        host, prefix = _host_and_path(prefix)
        outer = self.match(host, normal_path(prefix.partition("?")[0]))
        path = outer.keys.read_target(prefix).key
        inner = [
            route for route in self if route.host in (host, outer.host) and route.prefix.startswith(path)
        ]
        return list(dict.fromkeys(route.namespace + path for route in (outer, *inner)))

    def path_of(self, url: str, near: Route | None = None) -> str | None:
        """The path and query at which a cell serves an origin's URL, if any route leads there.

        Of several such routes, one with the host of `near` is taken.
        """
        try:
            named = urlsplit(url)
        except ValueError:
            return None
        host = near.host if near else None
        for route in sorted(self, key=lambda route: (route.host != host, -len(route.settings.origin or ""))):
            origin = urlsplit(without_password(route.settings.origin or ""))
            at_origin = named.netloc and named.netloc.lower() in (
                origin.netloc.lower(),
                route.settings.origin_host,
            )
            if at_origin and named.path.startswith(f"{origin.path}/"):
                path = route.prefix * route.strip_prefix + named.path.removeprefix(origin.path)
                if self.match(route.host, path) is route:
                    return on_host(route.host, path) + (f"?{named.query}" if named.query else "")
        return None


def on_host(host: str | None, path: str) -> str:
    """A path that any cell reads as this host's, whatever the request's `Host`."""
    return f"{NAMESPACES}{host.strip('[]')}{path}" if host else path


class OwnPath(TargetError):
    """A path that is the cell's own, and no origin's."""

    status = 404


def host_name(authority: str) -> str | None:
    """The host of a `Host` field, without its port."""
    host = authority[: authority.find("]") + 1] if authority.startswith("[") else authority.partition(":")[0]
    return host.lower().removesuffix(".") or None


def _host_and_path(key: str) -> tuple[str | None, str]:
    namespace, path = split_namespace(key)
    host = namespace.removeprefix(NAMESPACES).partition("~")[0]
    return None if host in (_ANY_HOST, "") else _address(host), path or "/"


def _address(label: str) -> str:
    """An IPv6 address stands in a path without its brackets."""
    return f"[{label}]" if ":" in label else label.lower()


def _route(index: int, table: Table, default: Table, user_from: tuple[str, ...]) -> Route:
    """A table with no origin adjusts the default route. One with its own origin inherits nothing."""
    for key in table:
        if key not in _RouteTable.model_fields:
            near = get_close_matches(key, _RouteTable.model_fields, n=1)
            advice = f"; did you mean {near[0]}?" if near else ""
            raise RouteError(f"a route has no setting {key}{advice}", index, key)
    if "host" not in table and "prefix" not in table:
        raise RouteError("a route needs a host, a prefix or both", index)
    try:
        own = _RouteTable.model_validate(table if "origin" in table else {**default, **table})
    except ValidationError as error:
        fault = error.errors()[0]
        key = str(fault["loc"][0]) if fault["loc"] else ""
        message = fault["msg"].removeprefix("Value error, ")
        raise RouteError(f"{key}: {message}" if key else message, index, key or None) from None
    prefix = own.prefix.rstrip("/")
    source = _source(own, prefix * own.strip_prefix)
    is_default = source == _source(RouteSettings.model_validate(default), "")
    label = (own.host or _ANY_HOST).strip("[]")
    namespace = "" if is_default and not own.host else f"{NAMESPACES}{label}~{source}"
    name = own.name or f"{own.host or ''}{prefix}/"
    return Route(name, own.host, prefix, own.strip_prefix, namespace, own, _key_rules(own, user_from))


def _source(settings: RouteSettings, stripped: str) -> str:
    """A digest of all that decides which object a path names. Credentials may change without changing it."""
    address = without_password(settings.origin or ""), settings.origin_host or "", stripped
    return xxh3_64_hexdigest(" ".join(address).encode())[:10]


def _key_rules(settings: RouteSettings, user_from: tuple[str, ...]) -> KeyRules:
    # A bucket is never sent a viewer's query, so no query names another object.
    return KeyRules(user_from, ("*",) if settings.s3_region else settings.ignore_query)
