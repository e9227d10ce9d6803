"""The first request for a missing or stale object. Made once for the group, it settles the version."""

import asyncio
import time
from typing import NamedTuple

from msgspec.structs import replace

from cellcache.http.conditions import conditions_hold, revalidation
from cellcache.http.fields import Fields, states_lifetime
from cellcache.http.freshness import validators
from cellcache.http.heads import Bypass, Head
from cellcache.http.kinds import Kind, names_playlist
from cellcache.http.ranges import ByteRange, parse_content_range
from cellcache.placement import block_id
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.backhaul.connector import OnInterim
from cellcache_services.cell.backhaul.fills import Fills
from cellcache_services.cell.backhaul.origin_requests import NO_END, Body, body_of, new_version
from cellcache_services.cell.backhaul.upstream import OriginFault, OriginResponse, OriginUnreachable
from cellcache_services.cell.catalogue import Catalogue
from cellcache_services.cell.group.claims import NOBODY, UNKNOWN, WINDOW, Claimant
from cellcache_services.cell.group.peers import Peers
from cellcache_services.cell.protocol import CacheStatus, Failed, Forward, Join, Opened, Pass, Refresh, Want

_SERVER_FAULTS = (500, 502, 503, 504)  # RFC 5861 §4
_GATEWAY_FAULTS = (502, 504)
"""From a proxy or a balancer, these say that the origin cannot be reached."""
_RANGE_REFUSALS = (400, 501)
"""What servers that know no ranges answer to one, where they do not ignore it."""
_ATTEMPTS = 4
_LIVE_JOIN_SECONDS = 1
"""A response with no length, validator or lifetime may be a live stream. Later viewers get the present."""
_FROM_THE_START = ByteRange(0, None)


class Unstored(NamedTuple):
    """A response that may not be stored, for the one viewer whose request it answers.

    That viewer closes it.
    """

    response: OriginResponse
    cache_status: CacheStatus
    whole: bool = False
    """It is a 206 with all of the object, for a viewer who asked for no range."""


Outcome = Opened | Unstored | Pass | Failed


class Ask(NamedTuple):
    """What a viewer needs first."""

    want: Want
    range: ByteRange | None
    block: int
    """The index of the block that the response will most likely begin in."""
    stale: Head | None = None
    """The head under which that block is stored."""
    on_interim: OnInterim | None = None
    """Takes the origin's 1xx responses, if this request is the one that goes there."""


class Opening:
    """Requests that arrive while one is at the origin wait for its headers, here or through `Join`."""

    def __init__(self, fills: Fills, catalogue: Catalogue, peers: Peers) -> None:
        self._fills = fills
        self._catalogue = catalogue
        self._peers = peers
        self._running: dict[tuple[str, int, bool], asyncio.Future[Outcome | Claimant | None]] = {}

    def is_running(self, want: Want, index: int) -> bool:
        return _name(want, index) in self._running

    async def open(self, ask: Ask, fresh: bool = False) -> Outcome:
        """With `fresh`, a head that is already known will not do."""
        want, name, failed = ask.want, _name(ask.want, ask.block), NOBODY
        for _ in range(_ATTEMPTS):
            if not fresh and (opened := self._known(want)):
                return opened
            if running := self._running.get(name):
                outcome = await asyncio.shield(running)
                if not isinstance(outcome, Claimant) and (shared := self._share(outcome, want)):
                    return shared
            elif not isinstance(outcome := await self._lead(ask, failed), Claimant):
                return outcome
            if isinstance(outcome, Claimant):
                reply = await self._peers.call(outcome.cell, Join(want, ask.block))
                if isinstance(reply, Pass | Failed) or (
                    isinstance(reply, Opened) and self._accepts(reply, fresh)
                ):
                    return reply
                # Its claim may be left from an earlier fetch, and it may begin another before we take over.
                # It gets that one more chance, since a busy cell would otherwise keep us waiting.
                failed = Claimant(outcome.cell) if outcome.cell == failed.cell else outcome
        return await self._ask_origin(ask, failed.cell)

    async def join(self, call: Join) -> Opened | Pass | Failed | None:
        for _ in range(_ATTEMPTS):
            if not (running := self._running.get(_name(call.want, call.index))):
                break
            outcome = await asyncio.shield(running)
            if not (isinstance(outcome, Unstored) and outcome.response.status == 304):
                return None if isinstance(outcome, Claimant) else self._share(outcome, call.want)
            # A request that waited here now takes the lead. The caller follows it, or both would fetch.
            await asyncio.sleep(0)
        return self._known(call.want)

    async def _lead(self, ask: Ask, failed: Claimant) -> Outcome | Claimant:
        """Ask the origin, or name the cell that does."""
        name, claims = _name(ask.want, ask.block), self._fills.claims
        running = self._running[name] = asyncio.get_running_loop().create_future()
        outcome: Outcome | Claimant | None = None
        try:
            filler = await claims.filler(ask.want.key, ask.block, failed)
            outcome = filler if filler.cell != claims.cell else await self._ask_origin(ask, failed.cell)
            return outcome
        finally:
            del self._running[name]
            running.set_result(outcome)

    def _known(self, want: Want) -> Opened | None:
        """A head that has arrived since the reader looked, or that of a provisional object still arriving."""
        collapsed, catalogue = CacheStatus(Forward.MISS, collapsed=True), self._catalogue
        for partial in self._fills.provisional(want.key):
            head = partial.head
            stated = states_lifetime(head.headers, head.directives)
            finite = head.size >= 0 or partial.has_validator or stated
            if (finite or time.monotonic() - partial.began < _LIVE_JOIN_SECONDS) and catalogue.is_fresh(
                head, want.headers
            ):
                return Opened(head, collapsed, self._peers.cell)
        known = catalogue.known(want.key)
        return Opened(known, CacheStatus()) if known and catalogue.is_fresh(known, want.headers) else None

    def _accepts(self, opened: Opened, fresh: bool) -> bool:
        if opened.cache_status.forward is None and (fresh or self._catalogue.is_marked_stale(opened.head)):
            return False
        if opened.head.ranged or not opened.filler:
            self._catalogue.learn(opened.head)
        return True

    def _share(self, outcome: Outcome | None, want: Want) -> Opened | Pass | Failed | None:
        """What a request that waited for another's may have of its outcome. None: it has to ask again."""
        if isinstance(outcome, Unstored):
            personal = outcome.response.status in (304, 401, 403)  # to that viewer's copy or credentials
            return None if personal else Pass(outcome.cache_status.bypass or Bypass.STATUS)
        if not isinstance(outcome, Opened):
            return outcome
        head, status = outcome.head, outcome.cache_status
        if not self._catalogue.serves(head, want.headers) or self._catalogue.purges.is_purged(head):
            return None
        if self._catalogue.is_marked_stale(head):
            return None
        return Opened(head, CacheStatus(status.forward, status.status, collapsed=True), outcome.filler)

    async def _ask_origin(self, ask: Ask, failed: str) -> Outcome:
        stale, want = ask.stale, ask.want
        covered = stale is not None and self._catalogue.covers_error(stale, want.headers)
        covers_outage = stale is not None and self._catalogue.covers_outage(stale, want.headers)
        is_playlist = (
            stale.kind is Kind.PLAYLIST if stale and stale.status == 200 else names_playlist(want.key)
        )
        faults: tuple[int, ...] = _SERVER_FAULTS if covered else ()
        if stale and covers_outage and (stale.kind.is_media or stale.finished):
            faults += _GATEWAY_FAULTS
        try:
            asked = None if is_playlist else await self._first_range(ask, failed)
            # With nothing stored, the origin judges the viewer's copy (RFC 9111 §4.3.2). Not that of a
            # playlist, which the viewer may have to get in another form than the origin's.
            conditions = validators(stale) if stale else {} if is_playlist else revalidation(want.headers)
            while True:
                purge_number = self._catalogue.purges.number
                response = await self._fills.origin.get(
                    want, asked, conditions, is_playlist, covers_outage, ask.on_interim
                )
                outcome: Outcome | None = None
                try:
                    if stale and response.status in faults:
                        return Opened(stale, CacheStatus(Forward.STALE, response.status))
                    if stale and conditions and response.status == 304:
                        outcome, conditions = self._confirmed(ask, stale, response), {}
                    elif conditions and response.status == 304:
                        outcome = Unstored(response, CacheStatus(Forward.MISS, 304, bypass=Bypass.STATUS))
                    else:
                        outcome, asked = self._understand(ask, asked, response, purge_number), None
                finally:
                    if not (
                        isinstance(outcome, Unstored) or (isinstance(outcome, Opened) and outcome.filler)
                    ):
                        response.close()
                if outcome:
                    return outcome
        except OriginFault as fault:
            unreachable = isinstance(fault, OriginUnreachable)
            if stale and (covered or (covers_outage and unreachable)):
                return Opened(stale, CacheStatus(Forward.STALE, fault.status))
            return Failed(504 if stale and unreachable else fault.status, str(fault))  # RFC 9111 §5.2.2.2

    async def _first_range(self, ask: Ask, failed: str) -> ByteRange:
        """The viewer's range, up to the first block that the group has or is filling."""
        first, last = asked = ask.range or _FROM_THE_START
        if first is None or (ask.stale and not (ask.stale.ranged and ask.stale.size > BLOCK_SIZE)):
            return asked
        end = ask.block + 1
        if not ask.stale:
            claims = self._fills.claims
            indexes = range(
                end, min(ask.block + WINDOW, (NO_END if last is None else last) // BLOCK_SIZE + 1)
            )
            fillers = await claims.fillers(ask.want.key, "", indexes, take=bool(failed), instead_of=failed)
            cold = [filler in (claims.cell, UNKNOWN) for filler in fillers]
            if all(cold):
                return asked
            end += cold.index(False)
        stop = end * BLOCK_SIZE
        return ByteRange(first, stop - 1) if first < stop and (last is None or last >= stop) else asked

    def _confirmed(self, ask: Ask, stale: Head, response: OriginResponse) -> Opened | None:
        """After a 304. None if it is not about the stored version after all."""
        old, new = stale.headers.get("etag", ""), response.headers.get("etag", "")
        origin = self._fills.origin
        head = stale.refreshed(response.fields, response.requested, response.received)
        head = replace(head, guarded=origin.settings_of(ask.want).check_access)
        other_tag = old and new and old.removeprefix("W/") != new.removeprefix("W/")
        if other_tag or origin.why_not_stored(ask.want, head.status, head.headers):
            return None
        self._fills.metrics.revalidations += 1
        self._catalogue.learn(head)
        self._peers.tell_home(block_id(head.key, ask.block), Refresh(head, ask.block))
        return Opened(head, CacheStatus(Forward.STALE, 304), cookies=_cookies(response))

    def _understand(
        self, ask: Ask, asked: ByteRange | None, response: OriginResponse, purge_number: int
    ) -> Outcome | None:
        """None: the object has to be asked for again, with no range."""
        status, want = response.status, ask.want
        if status == 304 or (status == 206 and not asked):
            raise OriginFault(f"the origin answered {status} without being asked to")
        reason = self._fills.origin.why_not_stored(want, status, response.headers)
        unsized = response.headers.get("content-range", "").endswith("/*")
        if asked and not ask.range and (status == 416 or unsized or (reason and status in _RANGE_REFUSALS)):
            return None  # the range was the cell's idea
        if status == 206 and unsized:
            return self._unstored(ask, asked, response, Bypass.NO_VALIDATOR)
        if status >= 500 and ask.stale and ask.stale.status == 200:  # it must not displace the object
            return self._unstored(ask, asked, response, Bypass.STATUS)
        if reason:
            if ask.stale and status in (200, 206, 404, 410):  # disowned, so it must not cover an error
                self._catalogue.mark_stale(want.key)
            return self._unstored(ask, asked, response, reason)
        body = body_of(want, response, asked, purge_number, self._fills.origin.settings_of(want))
        head = body.head
        if status == 206 and not head.ranged and body.span != (0, head.size):
            small = head.size <= BLOCK_SIZE
            return (
                None if small or not ask.range else self._unstored(ask, asked, response, Bypass.NO_VALIDATOR)
            )
        if (
            head.size > BLOCK_SIZE
            and not (head.ranged or validators(head))
            and not self._fills.holding.has_spool_for(head.size)
        ):
            return self._unstored(ask, asked, response, Bypass.TOO_LARGE)
        if ask.stale and ask.stale.version == head.version and head.size <= BLOCK_SIZE:
            head = replace(head, version=new_version())  # its validator may have stayed while it changed
        return self._start_fill(ask, Body(response, head, body.span), asked)

    def _start_fill(self, ask: Ask, body: Body, asked: ByteRange | None) -> Opened:
        head = body.head
        span = asked.span(head.size) if asked and head.ranged else None
        if not self._fills.adopt(
            body, ask.want, max(span.stop, body.span.stop) if span else body.span.stop
        ).provisional:
            self._catalogue.learn(head)
        forward = Forward.STALE if ask.stale else Forward.MISS
        return Opened(
            head, CacheStatus(forward, fetched=True, stored=True), self._peers.cell, _cookies(body.response)
        )

    def _unstored(
        self, ask: Ask, asked: ByteRange | None, response: OriginResponse, reason: Bypass
    ) -> Unstored | Pass:
        """The response goes to the viewer if it answers the viewer's own request.

        Otherwise that is sent anew.
        """
        want, whole = ask.want, False
        self._catalogue.note_pass(want.key, want.headers, reason)
        if response.status == 206:
            part = parse_content_range(response.headers.get("content-range"))
            whole = not ask.range and part is not None and part[0] == (0, part[1])
            if not whole and asked != ask.range:
                return Pass(reason)
        if response.status in (200, 206, 416) and not conditions_hold(want.headers, response.headers):
            return Pass(reason)
        forward = Forward.STALE if ask.stale else Forward.MISS
        return Unstored(response, CacheStatus(forward, response.status, fetched=True, bypass=reason), whole)


def _cookies(response: OriginResponse) -> Fields:
    return tuple(field for field in response.fields if field[0] == "set-cookie")


def _name(want: Want, index: int) -> tuple[str, int, bool]:
    return want.key, index, "authorization" in want.headers
