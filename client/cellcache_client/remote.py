"""An object as a group's cells offer it: their packet routes, one call each."""

from collections.abc import Sequence
from dataclasses import dataclass

import httpx
from pydantic import ValidationError

from cellcache import downloads
from cellcache.coding import BadPacket, Code, Fragment
from cellcache.downloads import Checksum, Description
from cellcache.sizes import BLOCK_SIZE, block_length
from cellcache_client.errors import DownloadError, Refused

_LONGEST_ANSWER = 4 * BLOCK_SIZE
_REDIRECTS = 5


@dataclass(frozen=True)
class Remote:
    """One version of an object. A cell that has another answers 412."""

    http: httpx.AsyncClient
    url: httpx.URL
    """The object at the cell that described it."""
    description: Description

    @property
    def cells(self) -> dict[str, httpx.URL]:
        """The object's URL at each cell. The first is reached as it was before, whatever it calls itself."""
        first, *others = self.description.cells
        urls = {cell.id: httpx.URL(cell.url).copy_with(raw_path=self.url.raw_path) for cell in others}
        return {first.id: self.url} | urls

    async def stored(self, cell: httpx.URL, block: int, skip: int, count: int) -> Fragment | None:
        """Up to `count` packets of the cell's own fragment. None if it holds none."""
        answer = await self._ask(cell, downloads.FRAGMENT_ROUTE, block=block, skip=skip, count=count)
        return self._fragment(answer, block) if answer else None

    async def minted(self, cell: httpx.URL, block: int, code: Code, ids: Sequence[int]) -> Fragment:
        """The given packets, made afresh from the block."""
        wanted = {
            "symbols": code.symbols,
            "systematic": int(code.systematic),
            "ids": downloads.format_ids(ids),
        }
        fragment = self._fragment(await self._ask(cell, downloads.MINT_ROUTE, block=block, **wanted), block)
        if (fragment.code, fragment.ids) != (code, tuple(ids)):
            raise DownloadError(f"{cell.netloc.decode()} sent other packets than were asked for")
        return fragment

    async def sha256(self, cell: httpx.URL, block: int) -> str:
        """A block's checksum, in hexadecimal."""
        try:
            return Checksum.model_validate_json(
                await self._ask(cell, downloads.CHECKSUM_ROUTE, block=block)
            ).sha256
        except ValidationError:
            raise DownloadError(f"{cell.netloc.decode()} sent a checksum that cannot be read") from None

    def _fragment(self, answer: bytes, block: int) -> Fragment:
        try:
            fragment = Fragment.parse(answer)
        except BadPacket as error:
            raise DownloadError(f"block {block}: {error}") from error
        if fragment.code.length != block_length(self.description.size, block):
            raise DownloadError(f"block {block}: a cell sent packets of a block of another length")
        return fragment

    async def _ask(self, cell: httpx.URL, route: str, **query: object) -> bytes:
        query = {"target": self.url.raw_path.decode(), "version": self.description.version, **query}
        return await _read(self.http, cell.join(route), query)


async def describe(http: httpx.AsyncClient, url: httpx.URL) -> Remote | None:
    """Ask the URL's host about it. None unless that is a cell that can give the object as packets."""
    try:
        answer = await _read(http, url.join(downloads.OBJECT_ROUTE), {"target": url.raw_path.decode()})
        return Remote(http, url, Description.model_validate_json(answer))
    except (Refused, ValidationError):
        return None


async def locate(http: httpx.AsyncClient, url: httpx.URL) -> Remote | httpx.Response:
    """Follow redirects to a cell that describes the object; else the open response to a plain GET."""
    for _ in range(_REDIRECTS + 1):
        if remote := await describe(http, url):
            return remote
        response = await open_plainly(http, url)
        if response.next_request is None:
            return response
        await response.aclose()
        url = response.next_request.url
    raise DownloadError(f"more than {_REDIRECTS} redirects, the last to {url}")


async def open_plainly(
    http: httpx.AsyncClient, url: httpx.URL, headers: dict[str, str] | None = None, follow: bool = False
) -> httpx.Response:
    """A GET whose body is still to be read, and comes as the origin stores it."""
    request = http.build_request("GET", url, headers={"Accept-Encoding": "identity", **(headers or {})})
    try:
        return await http.send(request, stream=True, follow_redirects=follow)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise unreachable(url, error) from error


def unreachable(url: httpx.URL, error: Exception) -> DownloadError:
    """A fault of the connection, as one line."""
    return DownloadError(f"no answer from {url.netloc.decode()}: {str(error) or type(error).__name__}")


async def _read(http: httpx.AsyncClient, url: httpx.URL, query: dict[str, object]) -> bytes:
    response = await open_plainly(http, url.copy_with(params=query))
    try:
        chunks, size = [], 0
        async for chunk in response.aiter_bytes():
            chunks.append(chunk)
            if (size := size + len(chunk)) > _LONGEST_ANSWER:
                raise Refused(f"{url.netloc.decode()} sent more than was asked for", response.status_code)
    except httpx.HTTPError as error:
        raise unreachable(url, error) from error
    finally:
        await response.aclose()
    if not response.is_success:
        raise Refused(f"{url.netloc.decode()} answered {response.status_code}", response.status_code)
    return b"".join(chunks)
