"""A service whose loop turns slowly still lets in all who wait."""

import asyncio
import socket
from contextlib import ExitStack

import uvicorn
import uvloop
from uvicorn.server import ServerState

from cellcache_services.runtime.backlog import BacklogProtocol

WAITING = 50


def test_waiting_connections_are_accepted_in_a_few_turns_of_the_loop():
    async def turns_to_accept(listener):
        class Protocol(BacklogProtocol):
            pass

        Protocol.listener = listener
        config, state = uvicorn.Config(print, ws="none", interface="asgi3", log_config=None), ServerState()
        loop = asyncio.get_running_loop()
        async with await loop.create_server(lambda: Protocol(config, state, {}), sock=listener):
            turns = 0
            while len(state.connections) < WAITING and turns < 10 * WAITING:
                await asyncio.sleep(0)
                turns += 1
            for connection in list(state.connections):
                connection.shutdown()
        return turns

    with socket.create_server(("127.0.0.1", 0)) as listener, ExitStack() as clients:
        for _ in range(WAITING):
            clients.enter_context(socket.create_connection(listener.getsockname()))
        assert uvloop.run(turns_to_accept(listener)) < WAITING / 4
