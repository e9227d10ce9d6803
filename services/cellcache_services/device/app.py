"""The local HTTP port that a player reads from."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict

import httpx
from fastapi import FastAPI, Request, Response
from fastapi.responses import StreamingResponse

from cellcache.http.conditions import select
from cellcache.http.keys import normal_path
from cellcache_client import DownloadError
from cellcache_client.remote import Remote
from cellcache_services.device.device import Device
from cellcache_services.device.settings import DeviceSettings
from cellcache_services.runtime.metrics import Metric, counters_of, expose_metrics
from cellcache_services.runtime.problems import problem
from cellcache_services.runtime.server import bind, create_app, run

_PREFIX = "/_cellcache"
_RELAYED = ("content-type", "content-length", "content-encoding", "cache-control")


def serve(settings: DeviceSettings) -> None:
    """Run a device until it is told to stop."""
    listener = bind(settings)
    run(device_app(Device(settings)), listener, settings)


def device_app(device: Device) -> FastAPI:
    """`GET /<path>` plays the controller's `/watch/<path>`."""

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        running = asyncio.create_task(device.run())
        yield
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running

    app = create_app("cellcache device", _PREFIX, lifespan=lifespan)
    neighbours = Metric("device_neighbours", "Devices heard lately", lambda: device.neighbours, "gauge")
    expose_metrics(app, f"{_PREFIX}/metrics", [*counters_of(device.tally, "device_"), neighbours])

    @app.get(f"{_PREFIX}/health", summary="Whether the device is up")
    async def health() -> dict[str, str | int]:
        return {"status": "ok", "id": device.id, "udp_port": device.radio.port}

    @app.get(f"{_PREFIX}/stats", summary="The counters, as JSON")
    async def stats() -> dict[str, int]:
        return {**asdict(device.tally), "neighbours": device.neighbours, "kept_bytes": device.shelf.used}

    @app.api_route("/{path:path}", methods=["GET", "HEAD"], include_in_schema=False)
    async def play(request: Request) -> Response:
        path, query = request.scope["raw_path"].decode("latin-1"), request.url.query
        try:
            found = await device.find(normal_path(path) + (f"?{query}" if query else ""))
        except (DownloadError, httpx.InvalidURL) as error:
            return problem(502, str(error))
        return await _play(device, found, request) if isinstance(found, Remote) else _relay(device, found)

    return app


async def _play(device: Device, remote: Remote, request: Request) -> Response:
    size, headers = remote.description.size, {**remote.description.headers, "accept-ranges": "bytes"}
    status, span = select(request.method, request.headers, headers, size)
    if status in (412, 416):
        unsatisfied = {"content-range": f"bytes */{size}"} if status == 416 else None
        return problem(status, "the object does not meet the request's range or conditions", unsatisfied)
    if status == 206:
        headers["content-range"] = span.content_range(size)
    if status != 304:
        headers["content-length"] = str(span.stop - span.start)
    if request.method == "HEAD" or span.start == span.stop:
        return Response(status_code=status, headers=headers)
    return StreamingResponse((await device.join(remote)).play(span), status, headers)


def _relay(device: Device, response: httpx.Response) -> Response:
    """Pass on an error, or an object that cells do not store and so devices must not share."""

    async def content() -> AsyncIterator[bytes]:
        try:
            async for chunk in response.aiter_raw():
                device.tally.downloaded_bytes += len(chunk)
                device.tally.played_bytes += len(chunk)
                yield chunk
        finally:
            await response.aclose()

    headers = {name: response.headers[name] for name in _RELAYED if name in response.headers}
    return StreamingResponse(content(), response.status_code, headers)
