"""Routes each call of the peer protocol to the part of the cell that answers it."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from cellcache_services.cell.protocol import Call, Nothing, Reply, Verdict

Handler = Callable[[Any], Awaitable[Reply | bool | None]]


class Responder:
    """A handler may return a bool for a `Verdict`, or None for `Nothing`."""

    def __init__(self, handlers: Mapping[type, Handler]) -> None:
        self._handlers = handlers

    async def handle(self, call: Call) -> Reply:
        try:
            handler = self._handlers.get(type(call))
            reply = await handler(call) if handler else None
        except OSError:  # the disk has stalled or failed
            return Nothing()
        if isinstance(reply, bool):
            return Verdict(reply)
        return Nothing() if reply is None else reply
