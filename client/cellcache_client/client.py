"""The client: packets from many cells where it can, a plain download where it must."""

import asyncio
import hashlib
import os
import secrets
import ssl
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import aclosing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Self

import httpx

from cellcache.http.conditions import strong_validator
from cellcache.http.ranges import parse_content_range
from cellcache_client.errors import DownloadError, Refused
from cellcache_client.joint import JointTransmission
from cellcache_client.remote import Remote, locate, open_plainly, unreachable

Progress = Callable[[int, int | None], None]
"""Told the bytes written so far and, if it is known, the object's size."""

_RETRIES = 4
_RETRY_SECONDS = 0.5


@dataclass(frozen=True)
class Download:
    """How a download went."""

    size: int
    sha256: str
    seconds: float
    cells: Mapping[str, int]
    """Bytes of packets that each cell sent."""
    fallback: str | None
    """Why some or all of it came by a plain GET instead."""


class Client:
    """Use it with `async with`. `headers` go to every cell that it asks."""

    def __init__(
        self,
        *,
        headers: Mapping[str, str] | None = None,
        timeout: float = 30,
        verify: ssl.SSLContext | bool = True,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        self._http = httpx.AsyncClient(
            headers=headers,
            timeout=timeout,
            verify=verify,
            transport=transport,
            limits=httpx.Limits(max_connections=None),
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._http.aclose()

    async def download(
        self, url: str, path: str | Path, *, sha256: str | None = None, progress: Progress | None = None
    ) -> Download:
        """Save the object at a cell's URL or a controller's `/watch/` URL, whole or not at all."""
        start, address = time.monotonic(), _parse(url)
        with _draft(Path(path)) as file:
            output = _Output(file, progress)
            cells, fallback = await self._fetch(address, output)
            found = output.checksum.hexdigest()
            if sha256 is not None and found != sha256.lower():
                raise DownloadError(f"{url} has the SHA-256 {found}, not {sha256}; nothing was saved")
        return Download(output.written, found, time.monotonic() - start, cells, fallback)

    async def _fetch(self, url: httpx.URL, output: "_Output") -> tuple[dict[str, int], str | None]:
        found = await self._locate(url)
        if isinstance(found, httpx.Response):
            await self._fetch_plainly([url], output, found)
            return {}, "the server does not offer this object as packets"
        output.begin(found.description.size, found.description.headers)
        transmission = JointTransmission(found)
        try:
            async with aclosing(transmission.blocks()) as blocks:
                async for block in blocks:
                    await asyncio.to_thread(output.write, block)
        except DownloadError as error:
            await self._fetch_plainly([url, *found.cells.values()], output)
            return dict(transmission.received), str(error)
        return dict(transmission.received), None

    async def _locate(self, url: httpx.URL) -> Remote | httpx.Response:
        """A controller may name a cell that has just died, so ask it a few times."""
        for attempt in range(1, _RETRIES):
            try:
                return await locate(self._http, url)
            except DownloadError as error:
                cause = error.__cause__
                if not isinstance(cause, httpx.TransportError) or cause.request.url.netloc == url.netloc:
                    raise
            await asyncio.sleep(_RETRY_SECONDS * 2**attempt / 2)
        return await locate(self._http, url)

    async def _fetch_plainly(
        self, urls: Sequence[httpx.URL], output: "_Output", response: httpx.Response | None = None
    ) -> None:
        """Try the URLs in turn, going on from where the last broke off if the version is the same."""
        attempts = max(_RETRIES, len(urls))
        for attempt in range(attempts):
            url = urls[attempt % len(urls)]
            try:
                return await output.take(response or await open_plainly(self._http, url, output.rest(), True))
            except DownloadError as error:
                if attempt == attempts - 1 or (isinstance(error, Refused) and error.status < 500):
                    raise
            response = None
            if attempt >= len(urls) - 1:
                await asyncio.sleep(_RETRY_SECONDS)


class _Output:
    """The file being written. It only ever holds the start of one version."""

    def __init__(self, file: BinaryIO, progress: Progress | None) -> None:
        self.written = 0
        self.checksum = hashlib.sha256()
        self._file = file
        self._progress = progress or (lambda written, size: None)
        self._size: int | None = None
        self._validator: str | None = None

    def begin(self, size: int | None, headers: Mapping[str, str]) -> None:
        if self.written:
            self._file.seek(0)
            self._file.truncate()
        self.written, self.checksum = 0, hashlib.sha256()
        self._size, self._validator = size, strong_validator(headers)
        self._progress(0, size)

    def write(self, content: bytes) -> None:
        self._file.write(content)
        self.checksum.update(content)
        self.written += len(content)
        self._progress(self.written, self._size)

    def rest(self) -> dict[str, str]:
        """The headers that ask for what is missing, or for everything if the object has changed."""
        if not (self._validator and 0 < self.written < (self._size or 0)):
            return {}
        return {"Range": f"bytes={self.written}-", "If-Range": self._validator}

    async def take(self, response: httpx.Response) -> None:
        """Write the body of a plain response."""
        try:
            if response.status_code == 200:
                length = response.headers.get("content-length", "")
                self.begin(int(length) if length.isdecimal() else None, response.headers)
            elif not self._continues(response):
                status = response.status_code
                raise Refused(f"{response.url} answered {status} {response.reason_phrase}", status)
            async for chunk in response.aiter_raw():
                self.write(chunk)
        except httpx.HTTPError as error:
            raise unreachable(response.url, error) from error
        finally:
            await response.aclose()
        if self._size not in (None, self.written):
            raise DownloadError(f"{response.url} sent {self.written} of {self._size} bytes")

    def _continues(self, response: httpx.Response) -> bool:
        span = parse_content_range(response.headers.get("content-range"))
        return response.status_code == 206 and span == ((self.written, self._size), self._size)


def _parse(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
        if parsed.scheme in ("http", "https") and parsed.host and 0 < (parsed.port or 80) < 65536:
            return parsed
    except httpx.InvalidURL:
        pass
    raise DownloadError(f"{url!r} is not an HTTP URL; write one like http://localhost:8000/watch/film.mp4")


@contextmanager
def _draft(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the path's place only if all goes well. A device or a pipe is written directly."""
    direct = path.exists() and not path.is_file()
    final = path.resolve()
    draft = path if direct else final.with_name(f".cellcache-{secrets.token_hex(4)}.part")
    try:
        with draft.open("wb") as file:
            yield file
        if not direct:
            os.replace(draft, final)
    except OSError as error:
        raise DownloadError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if not direct and draft.exists():
            draft.unlink()
