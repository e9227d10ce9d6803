"""What clients and devices say to cells and the controller. docs/devices.md has the routes."""

import re
from collections.abc import Iterable
from typing import Annotated

from pydantic import Field, IPvAnyAddress

from cellcache.errors import CellcacheError
from cellcache.messages import MAX_TARGET, CellId, Count, Message, Position, Url

OBJECT_ROUTE = "/_cellcache/object"
FRAGMENT_ROUTE = "/_cellcache/fragment"
MINT_ROUTE = "/_cellcache/mint"
CHECKSUM_ROUTE = "/_cellcache/checksum"
DEVICES_ROUTE = "/v1/devices"

MAX_SOURCES = 16
"""Cells that one download uses."""
MAX_NEIGHBOURS = 7

DeviceId = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
Port = Annotated[int, Field(ge=1, le=65535)]

_RUN = re.compile(r"([0-9]{1,10})(?:-([0-9]{1,10}))?")


class Source(Message):
    """A cell that gives packets."""

    id: CellId
    url: Url


class Description(Message):
    """One version of an object, and the cells to ask for it. The first is the one that answered."""

    key: str
    version: str = Field(max_length=128)
    size: Count
    headers: dict[str, str] = Field(default_factory=dict)
    """The content type and the validators."""
    cells: list[Source] = Field(min_length=1, max_length=MAX_SOURCES)


class Checksum(Message):
    """A block's SHA-256, for a device that cannot trust its neighbours."""

    sha256: str


class Interest(Message):
    """`POST /v1/devices`: this device plays, or keeps, a title. The answer is `Meeting`."""

    device: DeviceId
    title: str = Field(min_length=1, max_length=MAX_TARGET)
    port: Port
    """For UDP."""
    address: IPvAnyAddress | None = None
    """Where neighbours reach it, if not where the request came from."""
    position: Position | None = None
    range: float = Field(default=15, gt=0)
    """Metres."""


class Neighbour(Message):
    device: DeviceId
    address: IPvAnyAddress
    port: Port


class Meeting(Message):
    """The nearest other devices that want the same title."""

    neighbours: list[Neighbour] = Field(max_length=MAX_NEIGHBOURS)
    secret: str
    """Signs the title's datagrams."""
    expires_seconds: float = Field(gt=0)
    """How soon the controller forgets the interest, unless it is sent again."""


def runs_of(numbers: Iterable[int]) -> list[range]:
    """Numbers as runs of consecutive ones, in the order given."""
    runs: list[range] = []
    for number in numbers:
        if runs and runs[-1].stop == number:
            runs[-1] = range(runs[-1].start, number + 1)
        else:
            runs.append(range(number, number + 1))
    return runs


def format_ids(ids: Iterable[int]) -> str:
    """Packet ids as `0-127,200`."""
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs_of(ids))


def parse_ids(text: str, limit: int) -> tuple[int, ...]:
    """Read what `format_ids` wrote, if it names no more than `limit` ids."""
    ids: list[int] = []
    for part in text.split(","):
        match = _RUN.fullmatch(part)
        run = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not run:
            raise CellcacheError(f"{part[:40]!r} is not a run of packet ids; write them as 0-127,200")
        if len(ids) + len(run) > limit:
            raise CellcacheError(f"too many packets; ask for at most {limit} at a time")
        ids += run
    return tuple(ids)
