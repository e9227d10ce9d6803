"""Carries envelopes between cells: MessagePack in HTTP posts, on kept-alive connections."""

import ssl
from typing import Protocol

import aiohttp
import msgspec

from cellcache_services.cell.protocol import Answer, Envelope

PEER_ROUTE = "/_cellcache/peer"
MEDIA_TYPE = "application/vnd.cellcache.v1+msgpack"

encode = msgspec.msgpack.Encoder().encode
decode_envelope = msgspec.msgpack.Decoder(Envelope).decode
decode_answer = msgspec.msgpack.Decoder(Answer).decode

_IDLE_SECONDS = (
    4  # under the server's, so that it is never the server that closes a connection about to be used
)
_READ_BUFFER = 1 << 21


class Unreachable(Exception):
    """A peer gave no answer."""


class Transport(Protocol):
    """A way to reach peers."""

    async def exchange(self, url: str, envelope: Envelope) -> Answer:
        """Deliver an envelope, or raise `Unreachable`. It may wait for good: deadlines are the caller's."""


class HttpTransport:
    def __init__(self, token: str, tls: ssl.SSLContext | bool) -> None:
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                limit=0, ssl=tls, keepalive_timeout=_IDLE_SECONDS, ttl_dns_cache=1
            ),
            headers={"Authorization": f"Bearer {token}", "Content-Type": MEDIA_TYPE},
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
            timeout=aiohttp.ClientTimeout(total=None),
            cookie_jar=aiohttp.DummyCookieJar(),
            read_bufsize=_READ_BUFFER,
        )

    async def exchange(self, url: str, envelope: Envelope) -> Answer:
        body = aiohttp.BytesPayload(encode(envelope))
        try:
            async with self._session.post(url + PEER_ROUTE, data=body, allow_redirects=False) as response:
                if response.status != 200:
                    raise Unreachable(f"it answered {response.status}")
                return decode_answer(await response.read())
        except (aiohttp.ClientError, OSError, msgspec.DecodeError) as fault:
            raise Unreachable(str(fault) or type(fault).__name__) from fault

    async def close(self) -> None:
        await self._session.close()
