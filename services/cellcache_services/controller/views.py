"""What the controller's routes answer."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from cellcache.messages import Position, Rules
from cellcache.planning import Cluster, Explanation, Options

CellState = Literal["live", "silent", "unreachable", "stopping", "draining", "drained"]


class View(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Health(View):
    status: Literal["ok"] = "ok"
    plan_version: int
    planner: bool
    """Whether this replica is the one that plans."""
    live_cells: int
    settled: bool
    """Whether the plan is for today's cells, and all that answer have their part of it."""


class CellView(View):
    id: str
    state: CellState
    public_url: str
    capacity: int
    used: int
    pieces: int
    repairs_pending: int
    position: Position | None
    range: float | None
    group: int | None
    """An index into the plan's groups."""
    plan_version: int
    preloaded: bool
    """Whether it has fetched all that the plan has it preload."""
    seen: float
    clock_skew: float | None
    """Seconds by which its machine's clock is ahead of the controller's."""
    counters: dict[str, int]
    """Across its restarts."""


class CellsView(View):
    cells: list[CellView]


class LinkView(View):
    used_mbps: float
    """Over the last second."""
    spare_mbps: float
    """The part of it that went to prefetches and preloads."""
    capacity_mbps: float | None
    """Null while it is neither given nor measured: the link has not been busy."""
    given_mbps: float | None
    """`--backhaul`. The capacity is lower while the link is seen to carry less."""


class RenditionView(View):
    kbps: int
    cached: float | None
    """From 0 to 1, by a sample of its segments. Null if no cell has looked."""


class TitleView(View):
    title: str
    playbacks: int
    renditions: list[RenditionView]


class HeldBackView(View):
    cell: str
    user: str | None
    """Shown only with the token."""
    title: str
    kbps: int
    best_kbps: int
    reason: str = Field(
        description="`filtered`: the link was short, so better renditions were left out of its playlist. "
        "`paced`: the link has become short, so its segments are sent slowly enough to keep it down."
    )


class ViewersView(View):
    playbacks: int
    playbacks_held_back: int
    held_back: list[HeldBackView]
    """Some of them."""
    titles: list[TitleView]
    """The most watched, then others that were played lately."""


class StatsView(View):
    time: float
    strategy: str
    plan_version: int
    plan_failure: str | None
    """Why the last replan failed, if it did."""
    origin: str | None
    """Shown only with the token."""
    totals: dict[str, int]
    """The counters of all cells, retired ones too. They never fall."""
    gdr: float | None
    ldr: float | None
    load_imbalance: float | None
    outlives_a_cell: float | None = None
    """Of the bytes asked for lately of stored blocks: the share that the loss of any one cell would leave."""
    link: LinkView
    viewers: ViewersView
    cells: list[CellView]
    not_stored: dict[str, int] = {}
    """Bytes that the running cells passed on without storing them, by reason, the most first."""
    unreachable: list[str] = []
    """The routes whose origin does not answer some cell. Shown only with the token."""
    route_failure: str | None = None
    """Why the route file's content is not in force, if it is not. Shown only with the token."""


class Point(View):
    time: float
    totals: dict[str, int]
    live_cells: int
    used: int


class SeriesView(View):
    points: list[Point]


class PlanView(View):
    """It names no user. Version 0 means that no cell has joined yet."""

    version: int = 0
    strategy: str
    options: Options
    made: float | None = None
    seconds: float | None = None
    """How long it took to make."""
    failure: str | None = None
    """Why the last replan failed, if it did."""
    requests: int = 0
    """Rows of history that it was made from."""
    users: int = 0
    moved_users: int = 0
    rules: Rules | None = None
    groups: tuple[tuple[str, ...], ...] = ()
    clusters: tuple[Cluster, ...] = ()
    preload: dict[str, list[str]] = {}
    """By cell: the start of what it should hold, most valuable first."""
    preload_counts: dict[str, int] = {}
    figures: dict[str, float] = {}


class UserView(Explanation):
    cell: str | None = Field(
        description="The user's own cell; null where each request decides. Under `adaptive` with full "
        "steering it is only the second choice: a request goes to its object's home while that has room."
    )
    id: str
    plan_version: int
    requests: int
    """How many of the user's requests are remembered."""


class Receipt(View):
    accepted: int
    """Requests stored."""
    duplicate: bool
    """Whether a report with this id had been stored before."""

    @classmethod
    def of(cls, requests: int, new: bool) -> Self:
        return cls(accepted=requests if new else 0, duplicate=not new)


class PurgeView(View):
    number: int
    path: str
    scope: Literal["path", "prefix"]
    applied: list[str]
    pending: list[str]
    """Cells that did not answer. Each applies it at its next heartbeat."""


class RouteView(View):
    name: str
    host: str | None
    prefix: str
    origin: str | None


class RoutesView(View):
    routes: list[RouteView]
    failure: str | None
    """Why the route file's content is not in force, if it is not."""


class PinView(View):
    path: str
    objects: int
    bytes: int


class PinsView(View):
    pins: list[PinView]


class OfflineTitle(View):
    path: str
    objects: int
    bytes: int
    pinned: bool
    cells: list[str]
    """The cells of the groups that hold all of it."""


class OfflineView(View):
    titles: list[OfflineTitle]
    incomplete: list[str]
    """The pinned titles that no group holds all of."""


class PreloadFailure(View):
    path: str
    reason: str


class PreloadView(View):
    id: str
    state: Literal["running", "done", "failed", "interrupted"] = "running"
    objects: int = 0
    """Found so far, playlists expanded."""
    total: int = 0
    """Fetches to make: each object once for each group."""
    done: int = 0
    failed: int = 0
    bytes: int = 0
    origin_bytes: int = 0
    failures: list[PreloadFailure] = []
    """The first few."""
    pinned: list[str] = []
    """The titles that it has pinned."""


class PreloadsView(View):
    preloads: list[PreloadView]
