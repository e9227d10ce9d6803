"""A cell's settings."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from cellcache.http.keys import KeyRules
from cellcache.http.route_settings import Listed, RouteSettings
from cellcache.http.routes import Routes
from cellcache.messages import CellId, Charter, Position
from cellcache.sizes import GIB, MIB
from cellcache_services.runtime.route_file import RouteFile
from cellcache_services.runtime.settings import BaseUrl, LinkRate, Rate, ServiceSettings, Size


class CellSettings(RouteSettings, ServiceSettings):
    """A controller's URL and the token are enough; the controller knows the routes."""

    model_config = ServiceSettings.model_config

    port: int = Field(default=8001, ge=0, le=65535, description="Port to listen on; 0 picks a free one.")
    id: CellId | None = Field(
        default=None, description="The cell's lasting name. Default: host name and port."
    )
    controller: Annotated[tuple[BaseUrl, ...], Listed] = Field(
        default=(), description="The controller's URL, or its replicas'. Without one the cell caches alone."
    )
    public_url: BaseUrl | None = Field(default=None, description="Where viewers reach this cell.")
    peer_url: BaseUrl | None = Field(default=None, description="Where other services reach this cell.")
    position: Annotated[Position | None, Listed] = Field(
        default=None, description="Metres east and north: X,Y."
    )
    range: float | None = Field(
        default=None, gt=0, description="Metres within which the cell can serve a user."
    )

    state_dir: Path = Field(default=Path("cellcache-state/cell"), description="Where the cache is kept.")
    capacity: Size = Field(default=GIB, description="Disk for blocks, fragments and copies together.")
    memory: Size = Field(
        default=64 * MIB,
        description="Memory for blocks that are arriving or were not stored. Hits use the page cache.",
    )
    spool: Size = Field(
        default=GIB, description="Scratch disk for objects that arrive with no length or no validator."
    )

    route_file: Path | None = Field(
        default=None,
        description="For a cell with no controller: a TOML file with [[route]] tables. Default: --config.",
    )
    origin_timeout: float = Field(default=30, gt=0, description="Seconds that the origin may stay silent.")
    user_from: Annotated[tuple[str, ...], Listed] = Field(
        default=KeyRules().user_from,
        description="Where the user is named: query:NAME, header:NAME, cookie:NAME, cmcd, address.",
    )
    cors: str = Field(
        default="*",
        pattern=r"^[!-~]+$",
        description="The web origin allowed where the origin names none; or none.",
    )
    access_log: Path | None = Field(
        default=None, description="Append each request to this file, as JSON Lines."
    )

    backhaul: LinkRate | None = Field(
        default=None,
        description="The link to the origin that all cells share, such as 10Mbit. Default: measured.",
    )
    fit: bool = Field(
        default=True, description="Keep players to the renditions that the pool holds or the link can carry."
    )
    rewrite_playlists: bool = Field(
        default=True, description="Change playlists at all: their renditions, their URLs, Content Steering."
    )
    content_steering: bool = Field(
        default=False, description="Add Content Steering to playlists, so that a player outlives its cell."
    )
    content_steering_url: BaseUrl | None = Field(
        default=None, description="Where players reach the controller for steering. Default: --controller."
    )

    read_ahead: int = Field(
        default=2, ge=0, le=32, description="Blocks that a fill may run ahead of its viewers."
    )
    prefetch: bool = Field(
        default=True,
        description="With room on the link, fetch next segments, and better renditions of favourites.",
    )
    max_requests: int = Field(
        default=512, ge=1, description="Requests in progress, past which the answer is 503."
    )
    max_body: Size = Field(default=64 * MIB, description="The largest request body passed to the origin.")
    rate_limit: Rate = Field(default=0, description="Bytes a second to all viewers together; 0 for no limit.")
    preload_rate: Rate = Field(default=16 * MIB, description="Bytes a second for preloads; 0 for no limit.")
    preload_hours: str | None = Field(
        default=None, description="Local hours in which the plan's preloads may run, such as 22-6."
    )

    decoding: Literal["cooperative", "gather"] = Field(
        default="cooperative",
        description="How a group decodes equal shares: together, or at the reading cell.",
    )
    cooperative_download: bool = Field(
        default=False, description="Each cell fetches only its own packets. Needs cellcache's origin."
    )
    peer_timeout: float = Field(
        default=2,
        gt=0,
        description="Seconds to wait for a silent peer or disk before reading from elsewhere.",
    )
    repair_after: float = Field(
        default=45, ge=0, description="Seconds of a peer's silence before repair begins: time to reboot."
    )
    repair_rate: Rate = Field(default=32 * MIB, description="Bytes a second for repairs; 0 for no limit.")
    stop_seconds: float = Field(
        default=20, ge=0, description="Seconds that responses in progress get to end after SIGTERM."
    )
    sweep_seconds: float = Field(
        default=30, gt=0, description="Seconds between checks of stripes and orphans."
    )
    scrub_seconds: float = Field(
        default=86_400, gt=0, description="Seconds between checks of every stored byte."
    )

    @field_validator("preload_hours")
    @classmethod
    def _hours_are_a_span(cls, hours: str | None) -> str | None:
        if hours is not None and not re.fullmatch(r"([01]?\d|2[0-3])-([01]?\d|2[0-4])", hours):
            raise ValueError(f"{hours!r} is not a span of hours; write one like 22-6")
        return hours

    @model_validator(mode="after")
    def _knows_where_content_is(self) -> Self:
        if not (self.controller or self.origin or self.read_routes().tables):
            raise ValueError("a cell needs --controller, or --origin to cache alone")
        return self

    @property
    def heads(self) -> int:
        """How many objects' headers, and pieces' checks, are remembered. Each takes a few KiB."""
        return max(2048, self.memory // 8192)

    def read_routes(self) -> RouteFile:
        """The cell's own routes. With a controller it has none but the default. Raises `RouteFileError`."""
        return RouteFile(None if self.controller else self.route_file, self.given_route(), self.user_from)

    def routes_under(self, charter: Charter) -> Routes:
        """The controller's routes. In the default one, whatever this cell was told itself comes first."""
        planned, own = dict(charter.default_route), self.given_route()
        if origin := charter.origin:  # all that a controller without routes sends
            planned |= {"origin": origin.url, "origin_host": origin.host, "origin_headers": origin.headers}
        headers = planned.get("origin_headers", {}) | self.origin_headers
        return Routes(planned | own | {"origin_headers": headers}, charter.routes, self.user_from)

    def preloads_at(self, hour: int) -> bool:
        if self.preload_hours is None:
            return True
        first, end = map(int, self.preload_hours.split("-"))
        return (hour - first) % 24 < ((end - first) % 24 or 24)
