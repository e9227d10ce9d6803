"""A connection that the short cut has answered is kept while it is used, and closed once it idles."""

import asyncio
import socket

import uvicorn

from cellcache_services.runtime.short_cut import ShortCutProtocol

ANSWER = b"HTTP/1.1 204 No Content\r\n\r\n"


class Always:
    def answer(self, url, lines, address):
        return [ANSWER]


class Protocol(ShortCutProtocol):
    express = Always()


async def never(scope, receive, send):
    raise AssertionError("the short cut answers everything")


async def test_an_idle_connection_is_closed():
    config = uvicorn.Config(never, http=Protocol, timeout_keep_alive=1, lifespan="off", log_config=None)
    server = uvicorn.Server(config)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        reader, writer = await asyncio.open_connection(*listener.getsockname())
        serving = asyncio.create_task(server.serve([listener]))
        async with asyncio.timeout(30):
            for _ in range(3):
                writer.write(b"GET / HTTP/1.1\r\n\r\n")
                assert await reader.readexactly(len(ANSWER)) == ANSWER
            assert await reader.read() == b""
        writer.close()
        server.should_exit = True
        await serving
