"""Finishes a response from the origin when its validator has changed but its bytes have not.

That happens behind a balancer whose nodes tag one file differently. With no cache such a download is a single
response and succeeds, so it must not fail here. One new response is compared with all that the viewer has
had, and is sent on from there. So the viewer ends up with the bytes of that one response, or with a failure.
"""

from collections.abc import Sequence

from cellcache.http.ranges import ByteRange, parse_content_range
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.backhaul.origin_requests import OriginRequests, may_be_same_file
from cellcache_services.cell.backhaul.upstream import OriginFault, OriginResponse
from cellcache_services.cell.front.output import Output
from cellcache_services.cell.reading import Broken, Reading, SentSpan
from cellcache_services.cell.server.request import Request
from cellcache_services.cell.storage.pieces import digest_of


async def continue_from_origin(
    origin: OriginRequests, output: Output, request: Request, reading: Reading, start: int, stop: int
) -> bool:
    """Send the rest of the bytes from `start` to `stop`. False if the object has changed. Raises `Broken`."""
    head, want, sent = reading.head, reading.want, sorted(reading.sent)
    # Such a viewer holds earlier bytes, which cannot be compared.
    resumed = start > 0 and ("if-range" in want.headers or "if-match" in want.headers)
    if resumed or not sent or not head.ranged:
        return False
    first, end = sent[0].start, max(stop, *(span.stop for span in sent))
    try:
        response = await origin.get(want, ByteRange(first, end - 1))
        try:
            part = parse_content_range(response.headers.get("content-range"))
            if response.status != 206 or part != ((first, end), head.size):
                return False
            if not may_be_same_file(head.headers, response.headers):
                return False
            reading.fetched = True
            if (rest := await _compare(response, sent, start + request.sent)) is None:
                return False
            while start + request.sent < stop and (rest := rest or await response.read()):
                await output.send(request, (rest[: stop - start - request.sent],))
                rest = b""
        finally:
            response.close()
    except OriginFault as fault:
        raise Broken(str(fault), fault.status) from fault
    return start + request.sent == stop


async def _compare(response: OriginResponse, sent: Sequence[SentSpan], position: int) -> bytes | None:
    """Read past the spans, none of which crosses a block. Returns what was read from `position` on."""
    offset, block = sent[0].start, bytearray()
    for span in sent:
        if span.start // BLOCK_SIZE > offset // BLOCK_SIZE:
            offset, block = offset + len(block), bytearray()
        block += await response.read_exactly(max(0, span.stop - offset - len(block)))
        if digest_of(memoryview(bytes(block[span.start - offset : span.stop - offset]))) != span.digest:
            return None
    return bytes(block[position - offset :])
