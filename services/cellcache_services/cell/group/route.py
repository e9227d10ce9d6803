"""The peer route: a plain ASGI app, since every fragment read passes through it."""

import msgspec
from starlette.types import Receive, Scope, Send

from cellcache.sizes import MIB, format_size
from cellcache_services.cell.group.peers import MAX_BATCH, Peers
from cellcache_services.cell.group.transport import MEDIA_TYPE, decode_envelope, encode
from cellcache_services.runtime.auth import CHALLENGE, REFUSAL, Token
from cellcache_services.runtime.problems import problem

_MAX_ENVELOPE = 16 * MIB
_CONTENT_TYPE = b"content-type", MEDIA_TYPE.encode()


class PeerRoute:
    def __init__(self, peers: Peers, token: Token) -> None:
        self._peers = peers
        self._token = token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not self._token.check(dict(scope["headers"]).get(b"authorization")):
            return await problem(401, REFUSAL, CHALLENGE)(scope, receive, send)
        chunks, size, more = [], 0, True
        while more:
            message = await receive()
            chunks.append(message.get("body", b""))
            size, more = size + len(chunks[-1]), message.get("more_body", False)
            if size > _MAX_ENVELOPE:
                return await problem(413, f"the body is larger than {format_size(_MAX_ENVELOPE)}")(
                    scope, receive, send
                )
        try:
            envelope = decode_envelope(b"".join(chunks))
            if len(envelope.calls) > MAX_BATCH:
                raise ValueError(f"it has more than {MAX_BATCH} calls")
        except (msgspec.DecodeError, ValueError) as fault:
            return await problem(400, f"the body is no envelope of calls: {fault}")(scope, receive, send)
        body = encode(await self._peers.answer(envelope))
        lines = [_CONTENT_TYPE, (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": 200, "headers": lines})
        await send({"type": "http.response.body", "body": body})
