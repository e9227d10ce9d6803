"""What cells and the controller say to each other."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from pydantic import BaseModel, ConfigDict, Field

MAX_BATCH = 10_000
"""Requests in one report."""
MAX_TARGET = 8192
"""Characters in a path with its query."""
MAX_USER = 256
"""Characters in a user id."""
MAX_SILENT_PEERS = 32
"""Cells that one heartbeat names as silent."""
HEARTBEAT_SECONDS = 1.0

_CELL_ID = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,62}"

CellId = Annotated[str, Field(pattern=f"{_CELL_ID}$")]
Url = Annotated[str, Field(pattern=r"^https?://[!-~]+$", max_length=512)]
Target = Annotated[str, Field(pattern=r"^/", max_length=MAX_TARGET)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
Amount = Annotated[float, Field(ge=0, le=1e18)]
Position = tuple[float, float]
"""Metres east and north of any fixed point."""


class Message(BaseModel):
    """Unknown keys are ignored, so that services of different releases can talk."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Rules(Message):
    """How a group places and evicts blocks: all that a cell knows of its strategy."""

    placement: str = "whole"
    """A name in `cellcache.placement.PLACEMENTS`."""
    policy: str = "lru"
    """A name in `cellcache.eviction.POLICIES`."""
    redundancy: float = Field(default=1.2, ge=1, le=8)
    """Packets stored for each symbol where every cell of a group holds a share."""
    survive: int = Field(default=1, ge=0, le=4)
    """Cells of a pool that a popular block can lose."""
    width: int = Field(default=9, ge=2, le=32)
    """The most cells that one block is spread over."""
    copies: bool = True
    """Whether a cell of a pool keeps decoded copies for its own audience."""
    protect_share: float = Field(default=0.02, ge=0, le=1)
    """The most of a full pool's space that redundancy may take, that of pinned blocks aside."""
    run: int = Field(default=64, ge=1, le=1 << 20)
    """Under `runs`: the segments of a title, or blocks of a file, that have one home."""


class Counters(Message):
    """A cell's totals since it started."""

    requests: Count = 0
    misses: Count = 0
    """Requests that needed content from the origin."""
    errors: Count = 0
    served_bytes: Count = 0
    """Content sent to viewers."""
    origin_bytes: Count = 0
    """Content received from the origin, preloads included."""
    preload_bytes: Count = 0
    peer_bytes: Count = 0
    """Content sent to other cells."""


class LinkUse(Message):
    """What crossed the backhaul in the last second, at one cell or at several. Rates are in bit/s."""

    rate: Amount = 0
    other_rate: Amount = 0
    """The part that viewers asked for and no `Audience` accounts for: files, sound, playlists."""
    spare_rate: Amount = 0
    """The part that went to prefetches and preloads."""
    fastest: Amount = 0
    """The best rate of a single fill that ended."""
    busy: float = Field(default=0, ge=0, le=1)
    """The part of the time in which some fill was waiting for the link."""
    late: bool = False
    """Whether a segment was arriving too slowly for comfort."""
    fills: tuple[Count, Count, Count, Count] = (0, 0, 0, 0)
    """How many are in progress at each urgency, the most urgent first."""


class Rung(Message):
    """One rendition of an `Audience`'s ladder."""

    bitrate: Annotated[int, Field(gt=0, lt=2**63)]
    cost: Amount
    """The bit/s of backhaul that playing it would take, given what the pool holds."""
    playbacks: Count = 0
    """Those for which this is the best that they can use."""
    playing: bool = False


class Audience(Message):
    """The playbacks of one ladder of one title."""

    id: str
    title: str
    rungs: tuple[Rung, ...] = Field(min_length=1)
    """Lowest first."""


class HeldBack(Message):
    """A playback that is kept below its title's best rendition."""

    user: str | None = None
    title: str
    bitrate: Count
    """The best that it can have."""
    best: Count
    reason: str
    """`filtered`: better renditions were left out of its playlist. `paced`: its segments are sent slowly."""


class TitleHeld(Message):
    """How much of a title the pool holds."""

    title: str
    playbacks: Count = 0
    cached: tuple[tuple[Count, Amount | None], ...] = ()
    """Each video rendition's bit rate, and the share of it that is cached, if known."""


class Viewing(Message):
    """A cell's viewers and its use of the link. Each list is cut to its most important entries."""

    link: LinkUse = LinkUse()
    audiences: tuple[Audience, ...] = ()
    playbacks: Count = 0
    playbacks_held_back: Count = 0
    held_back: tuple[HeldBack, ...] = ()
    titles: tuple[TitleHeld, ...] = ()


class LinkShare(Message):
    """What a cell needs to know of the rest of the pool in order to share the link. Rates are in bit/s."""

    capacity: Amount | None = None
    """None until the link has been seen to be busy, unless the operator gave it."""
    share: Amount | None = None
    """The cell's part of the capacity, to which it keeps if it hears no more."""
    others: LinkUse = LinkUse()
    audiences: tuple[Audience, ...] = ()
    """Those of the other cells."""
    report_seconds: Amount = HEARTBEAT_SECONDS
    """How often to report while the cell uses the link."""


class Heartbeat(Message):
    """`POST /v1/cells`: registers a cell and keeps it alive. The answer is `Orders`."""

    id: CellId
    boot: str = Field(max_length=64)
    """New at each start, when the counters restart too."""
    public_url: Url
    peer_url: Url
    capacity: Count
    position: Position | None = None
    range: float | None = Field(default=None, gt=0)
    """Metres."""
    used: Count = 0
    pieces: Count = 0
    """Whole blocks, fragments and copies held. A drained cell has none."""
    repairs_pending: Count = 0
    counters: Counters = Counters()
    plan_version: Count = 0
    charter_tag: str = Field(default="", max_length=64)
    """The tag of the charter in force; the controller sends a charter only when it has another."""
    purge_number: Count = 0
    """The last purge applied."""
    preloaded: Count = 0
    """The plan version whose preloads are all done."""
    not_stored: dict[Annotated[str, Field(max_length=32)], Count] = Field(default={}, max_length=32)
    """Bytes passed on without being stored, by reason."""
    unreachable: list[Annotated[str, Field(max_length=512)]] = Field(default=[], max_length=64)
    """The routes whose origin does not answer."""
    silent_peers: list[CellId] = Field(default=[], max_length=MAX_SILENT_PEERS)
    """The cells of its group that do not answer its calls."""
    stopping: bool = False
    """It was told to stop, and should get no more viewers."""
    clock: float | None = None
    """Its machine's Unix time."""
    viewing: Viewing | None = None
    placements: list[Annotated[str, Field(max_length=32)]] = Field(
        default=["whole", "hashed", "shared", "pooled"], max_length=32
    )
    """Those that it can follow. The default is what a cell knows that does not say."""
    exposed_demand: float = Field(default=0, ge=0)
    """Bytes asked for lately of the blocks that it alone stores. They count half after ten minutes."""
    protected_demand: float = Field(default=0, ge=0)
    """Likewise, of its blocks that would outlive it."""


class Member(Message):
    """A cell, as its peers know it."""

    id: CellId
    peer_url: Url
    public_url: Url
    capacity: Count
    draining: bool = False


class Origin(Message):
    """Where content comes from."""

    url: Url
    """May end in a base path."""
    host: str | None = None
    """Overrides `Host`, and the name that TLS checks."""
    headers: dict[str, str] = {}


class Charter(Message):
    """One cell's part of the plan."""

    tag: str
    """Changes whenever anything below does."""
    plan_version: Count
    strategy: str
    rules: Rules
    group: list[Member]
    """The cell's group, itself included. A silent cell stays listed: its peers go round it themselves."""
    former: list[Member] = []
    """The group that the cell was in before, where blocks may still lie."""
    origin: Origin | None = None
    """For a cell that was given no origin of its own."""
    preload: list[Target] = []
    """What to hold, most valuable first."""
    default_route: dict[str, Any] = {}
    """The settings of `RouteSettings` that the controller was given. The cell's own take their place."""
    routes: list[dict[str, Any]] = []
    """The `[[route]]` tables, as the operator wrote them."""
    pinned: dict[Target, Count] = {}
    """The objects that the group must keep whole and protected, and their sizes."""


class Purge(Message):
    """An order to forget. Purges are numbered from 1; the prefix `/` means everything."""

    number: Count
    path: Target
    scope: Literal["path", "prefix"] = "path"
    """A path without a query covers all its queries."""


class Orders(Message):
    """The answer to a heartbeat. Also pushed to `POST /_cellcache/orders` when it should not wait."""

    charter: Charter | None = None
    purges: list[Purge] = []
    """Those after the cell's `purge_number`, in order."""
    heartbeat_seconds: float = HEARTBEAT_SECONDS
    clock: float | None = None
    """The controller's Unix time, by which all its cells reckon ages."""
    link: LinkShare | None = None


class Request(Message):
    """One viewer's request, as history for the planner."""

    time: float = Field(ge=0)
    user: str | None = Field(default=None, max_length=MAX_USER)
    object: str = Field(min_length=1, max_length=MAX_TARGET)
    """The object's key: its path, and the query parameters that count."""
    size: Count | None = None
    """Of the whole object."""
    cell: CellId | None = None
    position: Position | None = None
    type: str | None = Field(default=None, max_length=64)


class Report(Message):
    """`POST /v1/requests`: a batch of requests. One sent twice under the same id counts once."""

    id: str | None = Field(default=None, max_length=128)
    requests: list[Request] = Field(max_length=MAX_BATCH)


class RequestRow(Struct, gc=False, omit_defaults=True):
    """A `Request` at a fraction of the cost, for the cell that writes it and the controller that reads it."""

    time: Annotated[float, Meta(ge=0)]
    object: Annotated[str, Meta(min_length=1, max_length=MAX_TARGET)]
    user: Annotated[str, Meta(max_length=MAX_USER)] | None = None
    size: Annotated[int, Meta(ge=0, le=2**63 - 1)] | None = None
    cell: Annotated[str, Meta(pattern=rf"{_CELL_ID}\Z")] | None = None
    position: Position | None = None
    type: Annotated[str, Meta(max_length=64)] | None = None


class ReportRows(Struct):
    """A `Report` of such rows. It takes nothing that a `Report` refuses."""

    requests: Annotated[list[RequestRow], Meta(max_length=MAX_BATCH)]
    id: Annotated[str, Meta(max_length=128)] | None = None


class Preload(Message):
    """`POST /_cellcache/preload`: fetch an object into the cell's group. The answer is `Preloaded`."""

    path: Target


class Preloaded(Message):
    """How a preload ended."""

    path: Target
    status: int
    size: Count = 0
    origin_bytes: Count = 0
    not_stored: str | None = None
    """Why it could not be stored: a `Bypass`."""
    playlist: bool = False
    """Whether its path or its media type is that of a playlist."""
    needs_origin: str | None = None
    """Why it would not be served in an outage, if it would not."""


class InventoryQuery(Message):
    """`POST /_cellcache/inventory`: which of these objects does the cell hold? The answer is `Inventory`."""

    keys: list[str] | None = Field(default=None, max_length=MAX_BATCH)
    """None: its finished playlists and media files."""


class HeldObject(Message):
    """What one cell holds of one version of an object that it would serve in an outage."""

    key: str
    version: str
    size: Count
    playlist: bool = False
    blocks: list[tuple[Count, Count]]
    """For each piece, its block's index and the number of cells that the block is spread over."""


class Inventory(Message):
    """A cell's answer to an `InventoryQuery`."""

    objects: list[HeldObject]
