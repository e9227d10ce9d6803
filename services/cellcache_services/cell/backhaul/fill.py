"""A fill: one download from the origin into an object's buffers, paced by its readers."""

import asyncio
import time
from typing import TYPE_CHECKING

from msgspec.structs import replace

from cellcache.http.ranges import Span
from cellcache.sizes import BLOCK_SIZE, KIB, block_count
from cellcache_services.cell.backhaul.origin_requests import NO_END, Body, Refused, VersionGone
from cellcache_services.cell.backhaul.partial import NEAR, PartialObject
from cellcache_services.cell.backhaul.upstream import OriginFault
from cellcache_services.cell.group.claims import UNKNOWN, WINDOW
from cellcache_services.cell.group.home import CLAIM_SECONDS
from cellcache_services.cell.protocol import Changed, Failed, Nothing, Want

if TYPE_CHECKING:
    from cellcache_services.cell.backhaul.fills import Fills

_RESUME_PAUSES = (0, 0.25, 0.5, 1)
"""Seconds before each new attempt at one block."""
_LONGEST_RETRY_AFTER = 15
_LEAST_LEAD = 256 * KIB
"""How far a fill runs ahead of its readers while another fill's readers wait."""


class Fill:
    """It runs from `position` to `stop`, which shrinks to leave out what the group has or is filling."""

    task: asyncio.Task[None]

    def __init__(self, fills: "Fills", partial: PartialObject, span: Span, want: Want, reader: str) -> None:
        self.partial = partial
        self.position, self.stop = span
        self.reader = reader
        """The one whose request this is."""
        self.awaits_reader = False
        """Its first reader has had the head and is yet to follow."""
        self.unattended = False
        """It runs on with no reader, to complete something that can then be stored."""
        self.force = False
        """Fetch the first block even if its home says that it is stored."""
        self.outcome: Failed | Changed | Nothing | None = None
        """Why it ended early. `Nothing`: its first block is stored after all."""
        self.refused = False
        self.began = time.monotonic()
        self._fills = fills
        self._want = want
        self._wanted_stop = span.stop
        self._claimed = 0, 0.0

    @property
    def is_wanted(self) -> bool:
        return self.unattended or self.awaits_reader or self.foremost() is not None

    def is_near(self, offset: int) -> bool:
        return not self.partial.head.ranged or offset - self.position <= NEAR

    def foremost(self) -> int | None:
        """The offset of the foremost reader that wants this fill's next bytes."""
        return max(
            (
                reader.offset
                for reader in self.partial.readers.values()
                if reader.stop > self.position and self.is_near(reader.offset)
            ),
            default=None,
        )

    async def run(self, body: Body | None) -> None:
        """`body` is the origin's response, if the request has been made already."""
        try:
            if body is None and not await self._prepare():
                return
            await self._transfer(body)
        except VersionGone:
            self.outcome = Changed()
        except OriginFault as fault:
            self.outcome, self.refused = Failed(fault.status, str(fault)), isinstance(fault, Refused)

    async def _prepare(self) -> bool:
        """Wait until a reader is within one round trip of the first byte, and claim the blocks."""
        speed = self._fills.origin.upstream.speed
        if not await self._wait_for_readers(speed.bytes_in(speed.latency)):
            return False
        await self._claim()
        if self.position >= self.stop:
            self.outcome = Nothing()
        return self.position < self.stop

    async def _transfer(self, body: Body | None) -> None:
        failures, failed_in = 0, -1
        while self.position < self.stop or body:
            began = self.position
            try:
                body = body or await self._ask()
                if not await self._pump(body):
                    return
            except OriginFault as fault:
                failures = failures + 1 if self.position // BLOCK_SIZE <= failed_in else 0
                failed_in = max(failed_in, self.position // BLOCK_SIZE)
                silent = fault.status == 504 and self.position == began
                hopeless = silent or isinstance(fault, Refused) or not self.partial.has_validator
                if hopeless or failures >= len(_RESUME_PAUSES) or fault.retry_after > _LONGEST_RETRY_AFTER:
                    raise
                self._fills.metrics.fills_resumed += 1
                pause = max(fault.retry_after, _RESUME_PAUSES[failures])
            else:
                pause = 0
            finally:
                if body:
                    body.response.close()
                body = None
            if pause:
                await asyncio.sleep(pause)

    async def _ask(self) -> Body:
        partial = self.partial
        if not partial.has_validator:
            raise OriginFault("the origin's response ended early")
        body = await self._fills.origin.more(self._want, partial.head, Span(self.position, self.stop))
        if not body.head.ranged and partial.head.ranged:
            self.stop = partial.head.size
        if not partial.provisional:  # its blocks are stored under what the origin has said last
            partial.head = replace(body.head, version=partial.head.version, size=partial.head.size)
        return body

    async def _pump(self, body: Body) -> bool:
        """Copy one response into the buffers. False once nobody wants more."""
        partial, fills, offset = self.partial, self._fills, body.span.start
        while offset < body.span.stop and (self.position < self.stop or offset < self.position):
            lead = _LEAST_LEAD if fills.viewers_wait(besides=partial) else max(_LEAST_LEAD, fills.read_ahead)
            if not await self._wait_for_readers(lead):
                return False
            if self.position > self._claimed[0] or time.monotonic() > self._claimed[1]:
                await self._claim()
                continue
            end = (
                self.position
                if offset < self.position
                else min(self.stop, (offset // BLOCK_SIZE + 1) * BLOCK_SIZE)
            )
            chunk = await body.response.read(min(end - offset, BLOCK_SIZE))
            if not chunk:
                if partial.head.size >= 0 or offset < self.position:
                    raise OriginFault("the origin's response ended early")
                self.stop = offset
                break
            if offset == self.position:  # earlier bytes come again from an origin that ignores ranges
                self.position += len(chunk)
                completed = partial.write(offset, memoryview(chunk))
                if partial.provisional and self.position == partial.head.size:
                    break
                if completed is not None:
                    await fills.on_block(partial, completed)
            offset += len(chunk)
        if self.position == self.stop and (partial.provisional or not self.stop):
            fills.on_end(partial, self.stop)
        return True

    async def _wait_for_readers(self, lead: int) -> bool:
        """Pause while more than `lead` bytes ahead of every reader. False if none is left."""
        while not self.unattended:
            foremost = self.foremost()
            if foremost is None and not self.awaits_reader:
                return False
            if foremost is not None and self.position - foremost <= lead:
                break
            await self.partial.readers_moved.wait()
        return True

    async def _claim(self) -> None:
        """Claim the next blocks, and end before the first that is stored or that another cell fills."""
        head, claims = self.partial.head, self._fills.claims
        first = self.position // BLOCK_SIZE
        indexes = range(first, min(first + WINDOW, block_count(self.stop)))
        renewal = self._claimed[1] > 0
        self._claimed = (first + WINDOW // 2) * BLOCK_SIZE, time.monotonic() + CLAIM_SECONDS / 4
        if len(indexes) == 1 and (self.force or renewal):
            return
        fillers = await claims.fillers(head.key, head.version, indexes)
        if not head.ranged or self.stop == NO_END:
            return
        ours = [filler in (claims.cell, UNKNOWN) for filler in fillers]
        ours[0] = bool(fillers[0]) or self.force or renewal
        if not all(ours):
            cut = ours.index(False)
            self.stop = max(self.position, (first + cut) * BLOCK_SIZE)
            if cut and True in ours[cut:]:  # the next cold run is asked for a round trip before it is needed
                start = (first + ours.index(True, cut)) * BLOCK_SIZE
                self._fills.start(self.partial, Span(start, self._wanted_stop), self._want, self.reader)
