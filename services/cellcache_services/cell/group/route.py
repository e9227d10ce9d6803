"""The route on which a cell receives its peers' calls."""

import msgspec

from cellcache.sizes import MIB, format_size
from cellcache_services.cell.group.peers import MAX_BATCH, Peers
from cellcache_services.cell.group.transport import MEDIA_TYPE, decode_envelope, encode_parts
from cellcache_services.cell.server.request import BodyTooLarge, Request, header_lines
from cellcache_services.runtime.auth import CHALLENGE, REFUSAL, Token

_MAX_ENVELOPE = 16 * MIB
_CONTENT_TYPE = header_lines({"content-type": MEDIA_TYPE})


async def answer_peer(request: Request, peers: Peers, token: Token) -> None:
    if not token.check(request.headers.get("authorization")):
        return await request.refuse(401, REFUSAL, header_lines(CHALLENGE))
    try:
        envelope = decode_envelope(await request.read(_MAX_ENVELOPE))
        if len(envelope.calls) > MAX_BATCH:
            raise ValueError(f"it has more than {MAX_BATCH} calls")
    except BodyTooLarge:
        return await request.refuse(413, f"the body is larger than {format_size(_MAX_ENVELOPE)}")
    except (msgspec.DecodeError, ValueError) as fault:
        return await request.refuse(400, f"the body is no envelope of calls: {fault}")
    parts = encode_parts(await peers.answer(envelope))
    request.begin(200, _CONTENT_TYPE, sum(map(len, parts)))
    await request.send(parts)
    await request.finish()
