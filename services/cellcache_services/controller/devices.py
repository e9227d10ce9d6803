"""Introduces devices that want the same title to one another. What it knows is in memory, and expires."""

import hmac
import math
import time
from collections import OrderedDict
from typing import Annotated, NamedTuple

from fastapi import APIRouter, Depends, HTTPException, Request
from pydantic import BaseModel, ValidationError

from cellcache.downloads import DEVICES_ROUTE, MAX_NEIGHBOURS, Interest, Meeting, Neighbour
from cellcache.messages import Position
from cellcache_services.runtime.auth import CHALLENGE, REFUSAL, Token, require_token

router = APIRouter(tags=["devices"])

EXPIRY_SECONDS = 30
_INTERESTS = 50_000
_PER_TITLE = 1024
"""Each is compared with every newcomer."""


class _Entry(NamedTuple):
    neighbour: Neighbour
    position: Position | None
    range: float
    heard: float


class Directory:
    """Who wants what. When it is full, the interest renewed longest ago makes room."""

    def __init__(self, limit: int = _INTERESTS) -> None:
        self._limit = limit
        self._by_age: OrderedDict[tuple[str, str], float] = OrderedDict()
        self._by_title: dict[str, dict[str, _Entry]] = {}

    def __len__(self) -> int:
        return len(self._by_age)

    def meet(
        self, title: str, own: Neighbour, position: Position | None, reach: float, now: float
    ) -> list[Neighbour]:
        """Record an interest, and give the nearest devices that share it and are in range both ways."""
        self._forget(title, own.device)
        while self._by_age:
            oldest, heard = next(iter(self._by_age.items()))
            if heard > now - EXPIRY_SECONDS and len(self) < self._limit:
                break
            self._forget(*oldest)
        entries = self._by_title.setdefault(title, {})
        if len(entries) >= _PER_TITLE:
            self._forget(title, next(iter(entries)))
        near = [
            (distance, entry.neighbour)
            for entry in reversed(entries.values())
            if (distance := _distance(position, entry)) <= min(reach, entry.range)
        ]
        entries[own.device] = _Entry(own, position, reach, now)
        self._by_age[title, own.device] = now
        return [neighbour for _, neighbour in sorted(near, key=lambda pair: pair[0])[:MAX_NEIGHBOURS]]

    def _forget(self, title: str, device: str) -> None:
        if self._by_age.pop((title, device), None) is not None:
            del self._by_title[title][device]
            if not self._by_title[title]:
                del self._by_title[title]


def _distance(position: Position | None, other: _Entry) -> float:
    """Metres. Devices that do not say where they are count as near; greeting them shows whether they are."""
    return math.dist(position, other.position) if position and other.position else 0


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
    if not hasattr(state, "devices"):
        state.devices = Directory()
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
