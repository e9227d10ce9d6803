"""A replay that can be compared with the simulator, request by request."""

import http.client
from contextlib import ExitStack, closing
from unittest.mock import patch
from urllib.parse import urlsplit

from cellcache_loadgen.replay import ReplaySettings, replay
from cellcache_loadgen.replay.viewer import Viewer


def replay_in_step(trace, pool):
    """Cells place blocks behind their responses, and the simulator between requests: so wait after each."""
    watch, headers = Viewer.watch, {"Authorization": f"Bearer {pool.token}"}
    with ExitStack() as stack:
        # `pool.settle` would connect thousands of times.
        connections = [
            stack.enter_context(closing(http.client.HTTPConnection(urlsplit(cell.url).netloc, timeout=60)))
            for cell in pool.cells
        ]

        async def watch_and_settle(*arguments):
            await watch(*arguments)
            for connection in connections * 2:
                connection.request("POST", "/_cellcache/flush", headers=headers)
                with connection.getresponse() as response:
                    assert response.status == 204

        stack.enter_context(patch.object(Viewer, "watch", watch_and_settle))
        return replay(
            trace, ReplaySettings(controller=pool.controller.url, token=pool.token, train=0.5, concurrency=1)
        )
