"""The cell's one way to the origin. No other host is ever asked, and no redirect is followed."""

import ssl
import time
from collections.abc import AsyncIterable, Iterator, Mapping
from contextlib import contextmanager

import aiohttp
from yarl import URL

from cellcache.http.fields import combine, end_to_end
from cellcache.messages import Origin
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.cell.metrics import Metrics

_CONNECTIONS = 0  # no limit of its own: a paused viewer keeps a connection, and must not make others queue
_CONNECT_SECONDS = 5
_LONGEST_FIELD = 16_384


class OriginFault(Exception):
    """The origin gave no usable answer."""

    def __init__(self, detail: str, status: int = 502, retry_after: float = 0) -> None:
        super().__init__(detail)
        self.status = status
        self.retry_after = retry_after


class Speed:
    """How fast the origin has lately answered and sent, on one connection."""

    def __init__(self) -> None:
        self.latency = 0.0
        self._bytes, self._seconds = 0.0, 0.005

    def note_latency(self, seconds: float) -> None:
        """Follows a fall at once and a rise slowly, since a busy link adds its queue to every answer."""
        self.latency = min(seconds, 1.1 * self.latency) if self.latency else seconds

    def note_read(self, size: int, seconds: float) -> None:
        self._bytes += size
        self._seconds += seconds
        if self._seconds > 1:
            self._bytes, self._seconds = self._bytes / 2, self._seconds / 2

    def bytes_in(self, seconds: float) -> int:
        return int(self._bytes / self._seconds * seconds)


class OriginResponse:
    """A response whose content is still to be read. Whoever holds it closes it."""

    def __init__(
        self,
        response: aiohttp.ClientResponse,
        requested: float,
        speed: Speed,
        metrics: Metrics,
        preload: bool,
    ) -> None:
        self.status = response.status
        self.fields = end_to_end(
            (name.decode("latin-1").lower(), value.decode("latin-1")) for name, value in response.raw_headers
        )
        self.headers = combine(self.fields)
        self.length = response.content_length
        self.requested = requested
        self.received = time.time()
        self._response = response
        self._speed = speed
        self._metrics = metrics
        self._preload = preload

    async def read(self, limit: int = BLOCK_SIZE) -> bytes:
        """What has arrived, up to a limit; nothing at the end."""
        began = time.monotonic()
        with _named_faults():
            chunk = await self._response.content.read(limit)
        self._speed.note_read(len(chunk), time.monotonic() - began)
        self._metrics.origin_bytes += len(chunk)
        if self._preload:
            self._metrics.preload_bytes += len(chunk)
        return chunk

    async def read_exactly(self, length: int) -> bytes:
        chunks = []
        while length:
            if not (chunk := await self.read(length)):
                raise OriginFault(f"the origin's response ended {length} bytes early")
            chunks.append(chunk)
            length -= len(chunk)
        return b"".join(chunks)

    def close(self) -> None:
        """The connection is used again if all was read."""
        self._response.release()


class Upstream:
    def __init__(self, metrics: Metrics, timeout: float, tls: ssl.SSLContext | bool) -> None:
        self.origin: Origin | None = None
        self.speed = Speed()
        self._metrics = metrics
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=_CONNECTIONS, ssl=tls),
            timeout=aiohttp.ClientTimeout(
                connect=timeout, sock_connect=min(timeout, _CONNECT_SECONDS), sock_read=timeout
            ),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type"),
            max_line_size=_LONGEST_FIELD,
            max_field_size=_LONGEST_FIELD,
            read_bufsize=BLOCK_SIZE // 4,
        )

    async def ask(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: AsyncIterable[bytes] | None = None,
        preload: bool = False,
    ) -> OriginResponse:
        if (origin := self.origin) is None:
            raise OriginFault("this cell has no origin; pass --origin to it or to its controller", 503)
        sent = {name: value.encode("latin-1").decode(errors="replace") for name, value in headers.items()}
        sent["via"] = f"{sent['via']}, 1.1 cellcache" if "via" in sent else "1.1 cellcache"
        sent.update((name.lower(), value) for name, value in origin.headers.items())
        if origin.host:
            sent["host"] = origin.host
        url = URL(origin.url.rstrip("/") + target, encoded=True)
        tls_name = URL(f"//{origin.host}").host if origin.host and url.scheme == "https" else None
        requested, began = time.time(), time.monotonic()
        with _named_faults():
            response = await self._session.request(
                method, url, headers=sent, data=body, allow_redirects=False, server_hostname=tls_name
            )
        if not 200 <= response.status < 600:
            response.close()
            raise OriginFault(f"the origin answered with the status {response.status}")
        self.speed.note_latency(time.monotonic() - began)
        return OriginResponse(response, requested, self.speed, self._metrics, preload)

    async def close(self) -> None:
        await self._session.close()


@contextmanager
def _named_faults() -> Iterator[None]:
    """Viewers see these words, so they leave out the origin's address."""
    try:
        yield
    except TimeoutError as fault:
        raise OriginFault("the origin did not answer in time", 504) from fault
    except aiohttp.ClientSSLError as fault:
        raise OriginFault("the origin's TLS certificate or handshake was not accepted") from fault
    except aiohttp.ClientConnectorError as fault:
        raise OriginFault("the origin is unreachable") from fault
    except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError) as fault:
        raise OriginFault("the origin broke off, or sent something that is not HTTP") from fault
