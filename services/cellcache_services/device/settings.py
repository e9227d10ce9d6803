"""What `cellcache serve device` can be told."""

from pydantic import Field, IPvAnyAddress

from cellcache.messages import MAX_USER, Position
from cellcache.sizes import MIB
from cellcache_services.runtime.settings import BaseUrl, Rate, ServiceSettings, Size


class DeviceSettings(ServiceSettings):
    """`host` and `port` are the player's. The token is the controller's, or its device token."""

    port: int = Field(default=8090, ge=0, le=65535, description="Port for the player; 0 picks a free one.")
    controller: BaseUrl = Field(default="http://127.0.0.1:8000", description="The controller's address.")
    user: str | None = Field(default=None, max_length=MAX_USER, description="Who watches, for the planner.")
    position: Position | None = Field(default=None, description="Metres east and north, as X,Y.")
    range: float = Field(default=15, gt=0, description="Metres within which devices count as neighbours.")

    udp_host: str = Field(default="127.0.0.1", description="Address for neighbours; 0.0.0.0 for all.")
    udp_port: int = Field(default=0, ge=0, le=65535, description="Port for neighbours; 0 picks a free one.")
    advertise: IPvAnyAddress | None = Field(
        default=None,
        description="The address that neighbours should use, if not the one the controller sees.",
    )
    link_rate: Rate = Field(default=8 * MIB, description="The most bytes a second to send to neighbours.")
    drop: float = Field(default=0, ge=0, le=1, description="Lose this share of datagrams, to try a bad link.")

    capacity: Size = Field(
        default=256 * MIB, description="Memory for played blocks, which neighbours can ask for."
    )
    gather_seconds: float = Field(
        default=1, ge=0, le=60, description="How long the first play of a title waits for neighbours."
    )
    silence_seconds: float = Field(
        default=1, ge=0.05, le=60, description="The silence after which missing symbols are asked for again."
    )
