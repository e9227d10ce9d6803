"""What a route can ask for: the running controller, and the token."""

from typing import Annotated

from fastapi import Depends, Request

from cellcache_services.controller.controller import Controller
from cellcache_services.runtime.auth import require_token


async def _controller(request: Request) -> Controller:
    return request.app.state.controller


Running = Annotated[Controller, Depends(_controller)]
Guarded = Depends(require_token)
