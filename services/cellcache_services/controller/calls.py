"""What the controller asks of cells."""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar
from urllib.parse import urlencode

import aiohttp
from pydantic import TypeAdapter, ValidationError
from yarl import URL

from cellcache.errors import CellcacheError
from cellcache.messages import Heartbeat, Inventory, InventoryQuery, Preload, Preloaded
from cellcache.sizes import MIB, format_size
from cellcache_services.controller.orders import DueOrders
from cellcache_services.controller.roster import Cell, Roster
from cellcache_services.runtime.auth import Token

log = logging.getLogger(__name__)

T = TypeVar("T")

MAX_ANSWER = 16 * MIB
"""Bytes of a cell's answer, and so of a playlist."""
_AT_ONCE = 128
_TRIES = 3
_STATS_SECONDS = 2
_ORDERS_SECONDS = 5
_INVENTORY_SECONDS = 20
_PLAYLIST_SECONDS = 60
_PRELOAD_SECONDS = 6 * 3600


class CallFailed(CellcacheError):
    """A cell did not answer as it should."""


async def through_group(
    roster: Roster, cells: Sequence[str], turn: int, call: Callable[[Cell], Awaitable[T]]
) -> T:
    """Make a call through one of these cells, taking turns, and through another if that one fails."""
    live = [cell for cell in cells if roster.serves(cell)]
    failure = CallFailed(f"no cell of {cells[0]}'s group is live")
    for attempt in range(min(_TRIES, len(live))):
        try:
            return await call(roster.cells[live[(turn + attempt) % len(live)]])
        except CallFailed as error:
            failure = error
    raise failure


class CellCalls:
    """Over aiohttp, since a round of calls may go to a thousand cells."""

    def __init__(self, token: Token, tls: ssl.SSLContext) -> None:
        self._token = token
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=tls), cookie_jar=aiohttp.DummyCookieJar()
        )

    async def close(self) -> None:
        await self._session.close()

    async def each(self, cells: Sequence[Cell], call: Callable[[Cell], Awaitable[None]]) -> None:
        """Make a call to each cell. One that fails catches up by its heartbeats."""
        waiting = iter(cells)

        async def work() -> None:
            for cell in waiting:
                try:
                    await call(cell)
                except CellcacheError as error:
                    log.debug("%s", error)

        await asyncio.gather(*(work() for _ in range(min(_AT_ONCE, len(cells)))))

    async def stats(self, cell: Cell) -> Heartbeat:
        answer = await self._call(cell, "GET", "/_cellcache/stats", _STATS_SECONDS)
        try:
            heartbeat = Heartbeat.model_validate_json(answer)
        except ValidationError:
            raise CallFailed(f"{cell.id} sent no heartbeat") from None
        if heartbeat.id != cell.id:
            raise CallFailed(f"the address of {cell.id} is now {heartbeat.id}'s")
        return heartbeat

    async def order(self, cell: Cell, orders: DueOrders) -> None:
        await self._call(cell, "POST", "/_cellcache/orders", _ORDERS_SECONDS, orders.json())

    async def flush(self, cell: Cell) -> None:
        await self._call(cell, "POST", "/_cellcache/flush", _ORDERS_SECONDS)

    async def preload(self, cell: Cell, path: str) -> Preloaded:
        order = Preload(path=path).model_dump_json().encode()
        answer = await self._call(cell, "POST", "/_cellcache/preload", _PRELOAD_SECONDS, order)
        return _parsed(cell, Preloaded, answer)

    async def inventory(self, cell: Cell, keys: list[str] | None) -> Inventory:
        query = InventoryQuery(keys=keys).model_dump_json().encode()
        answer = await self._call(cell, "POST", "/_cellcache/inventory", _INVENTORY_SECONDS, query)
        return _parsed(cell, Inventory, answer)

    async def listed(self, cell: Cell, key: str) -> list[str]:
        """What a stored playlist names."""
        route = f"/_cellcache/inventory/listed?{urlencode({'key': key})}"
        return _parsed(cell, list[str], await self._call(cell, "GET", route, _INVENTORY_SECONDS))

    async def content(self, cell: Cell, target: str) -> bytes:
        """A small object, asked for as a viewer would: without the token, which must not reach the origin."""
        return await self._call(cell, "GET", target, _PLAYLIST_SECONDS, headers={"Cellcache-Report": "no"})

    async def _call(
        self,
        cell: Cell,
        method: str,
        target: str,
        seconds: float,
        json: bytes | None = None,
        headers: dict[str, str] | None = None,
    ) -> bytes:
        try:
            async with self._session.request(
                method,
                URL(cell.heartbeat.peer_url.rstrip("/") + target, encoded=True),
                data=json,
                headers=headers or {**self._token.headers, "Content-Type": "application/json"},
                timeout=aiohttp.ClientTimeout(total=seconds, sock_connect=_STATS_SECONDS),
                allow_redirects=False,
            ) as response:
                if response.status >= 300:
                    raise CallFailed(f"{cell.id} answered {response.status}")
                body = bytearray()
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > MAX_ANSWER:
                        raise CallFailed(f"{cell.id} sent more than {format_size(MAX_ANSWER)}")
                return bytes(body)
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            raise CallFailed(f"{cell.id} did not answer: {str(error) or 'timed out'}") from error


def _parsed(cell: Cell, kind: type[T], answer: bytes) -> T:
    try:
        return TypeAdapter(kind).validate_json(answer)
    except ValidationError:
        raise CallFailed(f"{cell.id} sent an answer that cannot be read") from None
