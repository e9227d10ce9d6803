"""Carries envelopes between cells: MessagePack in HTTP posts, on kept-alive connections."""

import asyncio
import secrets
import ssl
import struct
from functools import lru_cache, partial
from itertools import chain
from typing import Protocol
from urllib.parse import urlsplit

import msgspec

from cellcache_services.cell.group.peer_connection import Closed, PeerConnection, Unreachable
from cellcache_services.cell.protocol import Answer, Envelope
from cellcache_services.cell.storage.pieces import Part

PEER_ROUTE = "/_cellcache/peer"
MEDIA_TYPE = "application/vnd.cellcache.v1+msgpack"

encode = msgspec.msgpack.Encoder().encode
decode_envelope = msgspec.msgpack.Decoder(Envelope).decode
decode_answer = msgspec.msgpack.Decoder(Answer).decode

_KEPT_CONNECTIONS = 128  # to each peer; the peer closes those that stay idle
_MARK = secrets.token_bytes(16)
_BIN_32 = struct.Struct(">BI")


def encode_parts(answer: Answer) -> list[Part]:
    """An answer as MessagePack, with its replies' content left in place, to be sent without a copy."""
    contents = []
    for reply in answer.replies or ():
        if content := getattr(reply, "content", None):
            contents.append(content)
            reply.content = msgspec.Raw(_BIN_32.pack(0xC6, len(content)) + _MARK)  # type: ignore[union-attr]
    if not contents:
        return [encode(answer)]
    *before, last = encode(answer).split(_MARK)
    parts = list(chain.from_iterable(zip(before, contents, strict=True)))
    return [*parts, last] if last else parts


class Transport(Protocol):
    """A way to reach peers."""

    def send(self, url: str, envelope: Envelope) -> asyncio.Future[Answer]:
        """Deliver an envelope, or fail with `Unreachable`. It may wait for good: the caller cancels it."""


class HttpTransport:
    """A call on a kept connection needs no task and no timer."""

    def __init__(self, token: str, tls: ssl.SSLContext) -> None:
        self._token = token
        self._tls = tls
        self._idle: dict[str, list[PeerConnection]] = {}

    def send(self, url: str, envelope: Envelope) -> asyncio.Future[Answer]:
        body = encode(envelope)
        answer = _Exchange()
        self._start(url, _request_head(url, self._token) % len(body) + body, answer)
        return answer

    async def close(self) -> None:
        for idle in self._idle.values():
            while idle:
                idle.pop().close()

    def _start(self, url: str, request: bytes, answer: "_Exchange") -> None:
        idle = self._idle.setdefault(url, [])
        while idle:
            if (connection := idle.pop()).is_open:
                return self._use(connection, url, request, answer, was_idle=True)
        answer.connecting = asyncio.create_task(self._connect(url, request, answer))

    async def _connect(self, url: str, request: bytes, answer: "_Exchange") -> None:
        try:
            place = urlsplit(url)
            tls = self._tls if place.scheme == "https" else None
            _, connection = await asyncio.get_running_loop().create_connection(
                PeerConnection, place.hostname or "", place.port or (443 if tls else 80), ssl=tls
            )
        except (OSError, ValueError) as fault:
            return answer.set_exception(Unreachable(str(fault) or type(fault).__name__))
        answer.connecting = None
        self._use(connection, url, request, answer, was_idle=False)

    def _use(
        self, connection: PeerConnection, url: str, request: bytes, answer: "_Exchange", was_idle: bool
    ) -> None:
        answer.connection = connection
        connection.exchange(request, partial(self._on_answer, url, request, answer, was_idle))

    def _on_answer(
        self, url: str, request: bytes, answer: "_Exchange", was_idle: bool, body: memoryview | Unreachable
    ) -> None:
        connection, answer.connection = answer.connection, None
        if answer.done() or connection is None:
            return
        if was_idle and isinstance(body, Closed):  # every call is safe to repeat
            return self._start(url, request, answer)
        if isinstance(body, Unreachable):
            return answer.set_exception(body)
        if len(idle := self._idle[url]) < _KEPT_CONNECTIONS:
            idle.append(connection)
        else:
            connection.close()
        try:
            answer.set_result(decode_answer(body))
        except (msgspec.DecodeError, UnicodeError) as fault:
            answer.set_exception(Unreachable(f"its answer cannot be read: {fault}"))


class _Exchange(asyncio.Future[Answer]):
    """Cancelling it closes its connection, whose answer would be taken for the next call's."""

    connecting: asyncio.Task[None] | None = None
    connection: PeerConnection | None = None

    def cancel(self, msg: object = None) -> bool:
        if self.connecting:
            self.connecting.cancel()
        if self.connection:
            self.connection.close()
        return super().cancel(msg)


@lru_cache(maxsize=1024)
def _request_head(url: str, token: str) -> bytes:
    """With `%d` in place of the body's length."""
    place = urlsplit(url)
    lines = (
        f"POST {place.path}{PEER_ROUTE} HTTP/1.1\r\nhost: {place.netloc}\r\nauthorization: Bearer {token}\r\n"
    )
    return lines.replace("%", "%%").encode() + b"content-length: %d\r\n\r\n"
