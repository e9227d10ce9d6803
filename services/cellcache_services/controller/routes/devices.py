"""`/v1/devices`: where devices that want the same title are introduced to one another."""

import hmac
import time
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Request
from pydantic import BaseModel, ValidationError

from cellcache.downloads import DEVICES_ROUTE, Interest, Meeting, Neighbour
from cellcache_services.controller.devices import EXPIRY_SECONDS, Directory
from cellcache_services.runtime.auth import CHALLENGE, REFUSAL, Token, require_token

router = APIRouter(tags=["devices"])


class DeviceToken(BaseModel):
    token: str


def _derive(request: Request, purpose: str) -> str:
    """A secret that follows from the token, and so is the same at every replica and after a restart."""
    return hmac.digest(
        request.app.state.token.secret.encode(), purpose.encode(errors="replace"), "sha256"
    ).hex()


async def _directory(request: Request) -> Directory:
    shown, state = request.headers.get("authorization"), request.app.state
    if not (state.token.check(shown) or Token(_derive(request, "device token")).check(shown)):
        raise HTTPException(401, REFUSAL, CHALLENGE)
    return state.devices


@router.post(DEVICES_ROUTE)
async def meet(
    interest: Interest, request: Request, directory: Annotated[Directory, Depends(_directory)]
) -> Meeting:
    """Say that a device wants a title, and learn its neighbours. Takes the token or the device token."""
    address = interest.address or (request.client and request.client.host)
    try:
        own = Neighbour.model_validate({"device": interest.device, "address": address, "port": interest.port})
    except ValidationError:
        raise HTTPException(422, "address: the request came from no IP address, so give one") from None
    secret = _derive(request, f"title {interest.title}")  # Also its name here: short, and not the title.
    neighbours = directory.meet(secret, own, interest.position, interest.range, time.monotonic())
    return Meeting(neighbours=neighbours, secret=secret, expires_seconds=EXPIRY_SECONDS)


@router.get(f"{DEVICES_ROUTE}/token", dependencies=[Depends(require_token)])
async def device_token(request: Request) -> DeviceToken:
    """A token to give to viewers' devices. It lets them find neighbours, and nothing else."""
    return DeviceToken(token=_derive(request, "device token"))
