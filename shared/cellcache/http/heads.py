"""What a cache keeps of a response beside its content, and which requests it serves (RFC 9111 §3, §4)."""

import re
from collections.abc import Mapping
from email.utils import formatdate
from enum import StrEnum
from functools import cached_property

from msgspec import Struct
from msgspec.structs import replace
from xxhash import xxh3_128_hexdigest

from cellcache.http.conditions import strong_validator
from cellcache.http.fields import Fields, combine, response_directives, tokens
from cellcache.http.kinds import Kind, kind_of

OF_THE_WHOLE = frozenset({"content-md5", "content-digest", "content-range"})
"""Fields that describe one message's content: stored only from a whole response, and sent only with one."""
SHARING = frozenset({"public", "s-maxage", "must-revalidate"})
"""Directives that let the answer to a request with `Authorization` be shared (§3.5)."""

_NEVER_STORED = frozenset({"content-length", "accept-ranges", "set-cookie"})
_KEPT_ON_REFRESH = frozenset({"content-encoding", "etag", "set-cookie"})
_LIST_SPACE = re.compile(r'("(?:[^"\\]|\\.)*")|[ \t]*(,)[ \t]*')
_VARIANT = "\n"  # parts a key from its variant; no URL can hold it


class Bypass(StrEnum):
    """Why a response is not stored. Also its metric label and its Cache-Status detail."""

    METHOD = "method"
    STATUS = "status"
    NO_STORE = "no-store"
    PRIVATE = "private"
    AUTHORIZATION = "authorization"
    SET_COOKIE = "set-cookie"
    VARY_ALL = "vary-all"
    NO_LIFETIME = "no-lifetime"
    NO_VALIDATOR = "no-validator"
    ACCESS = "access"
    TOO_LARGE = "too-large"


class Head(Struct, frozen=True, dict=True):
    """One version of an object. Every stored piece carries it, so it survives whatever a block survives."""

    key: str
    version: str
    size: int
    fields: Fields
    requested: float
    received: float
    """When the origin was last asked about it, and when it answered."""
    purge_number: int = 0
    """The last purge known when the origin was asked; later ones apply to it."""
    variant: str = ""
    """A digest of the request fields that `Vary` names."""
    ranged: bool = True
    """Whether a missing block can be fetched alone. If not, only the whole object can."""
    status: int = 200
    """Any other is sent as it is: conditions and ranges do not apply to it."""
    guarded: bool = False
    """Whether it was fetched under an access check. Without one, the origin has to confirm it first."""
    finished: bool | None = None
    """Whether it is a playlist that will not grow: a master playlist, or that of a stream that has ended.

    None where that was not looked at.
    """

    @cached_property
    def headers(self) -> dict[str, str]:
        return combine(self.fields)

    @cached_property
    def directives(self) -> dict[str, str]:
        return response_directives(self.headers)

    @cached_property
    def kind(self) -> Kind:
        return kind_of(self.key, self.headers) if self.status == 200 else Kind.DOCUMENT

    def key_for(self, request: Mapping[str, str]) -> str:
        """The key of the variant that a request selects (§4.1). The first variant seen has the plain key."""
        if not self.variant or (variant := variant_of(request, self.headers)) == self.variant:
            return self.key
        return plain_key(self.key) + _VARIANT + variant

    def serves(self, request: Mapping[str, str], checks_access: bool = False) -> bool:
        """Whether a request may be answered with it. One with credentials needs the origin's word (§3.5)."""
        if self.variant and variant_of(request, self.headers) != self.variant:
            return False
        if checks_access and self.kind.is_file:
            return True
        return "authorization" not in request or not SHARING.isdisjoint(self.directives)

    def refreshed(self, fields: Fields, requested: float, received: float) -> "Head":
        """The head after a 304 with these fields (§4.3.4)."""
        fresh = [field for field in storable_fields(fields, received) if field[0] not in _KEPT_ON_REFRESH]
        replaced = {name for name, _ in fresh} | {"age"}
        kept = [field for field in self.fields if field[0] not in replaced]
        return replace(self, fields=(*kept, *fresh), requested=requested, received=received)


def plain_key(key: str) -> str:
    """A key without its variant."""
    return key.partition(_VARIANT)[0]


def storable_fields(fields: Fields, received: float, whole: bool = False) -> Fields:
    """The fields that hold for every viewer and every range, with a `Date` (RFC 9110 §6.6.1)."""
    withheld = _NEVER_STORED.union(tokens(response_directives(combine(fields)).get("no-cache", "")))
    withheld |= set() if whole else OF_THE_WHOLE
    kept = tuple(field for field in fields if field[0] not in withheld)
    if any(name == "date" for name, _ in kept):
        return kept
    return (*kept, ("date", formatdate(received, usegmt=True)))


def variant_of(request: Mapping[str, str], response: Mapping[str, str]) -> str:
    """A digest of the request fields that `Vary` names. The origin is always asked for one encoding."""
    names = sorted(set(tokens(response.get("vary", ""))) - {"accept-encoding", "range"})
    if not names:
        return ""
    # Lines are combined already; what may still differ is the space around commas (§4.1).
    values = [_LIST_SPACE.sub(r"\1\2", request[name].strip()) if name in request else None for name in names]
    return xxh3_128_hexdigest(repr(list(zip(names, values, strict=True))).encode())


def version_of(response: Mapping[str, str], size: int, variant: str, immutable: bool = False) -> str | None:
    """A name for a version that every cell derives alike from any of its ranges, if it has a validator."""
    validator = "immutable" if immutable else strong_validator(response)
    if validator is None:
        return None
    return xxh3_128_hexdigest(repr((validator, size, variant, response.get("content-encoding"))).encode())
