"""What an operator can set on the controller."""

from pathlib import Path
from typing import Self

from pydantic import Field, SecretStr, field_validator, model_validator

from cellcache.eviction import make_policy
from cellcache.http.keys import KeyRules
from cellcache.http.route_settings import RouteSettings
from cellcache.messages import HEARTBEAT_SECONDS, Origin
from cellcache.planning import DEFAULT_STRATEGY, Options
from cellcache.planning.strategies import find_strategy
from cellcache_services.runtime.route_file import RouteFile
from cellcache_services.runtime.settings import LinkRate, ServiceSettings


class ControllerSettings(RouteSettings, ServiceSettings):
    """Replicas must agree on all of these but their address and their folder."""

    model_config = ServiceSettings.model_config

    state_dir: Path = Field(
        default=Path("cellcache-state"), description="Where the token and the SQLite database are kept."
    )
    database: SecretStr | None = Field(
        default=None, description="A PostgreSQL URL that replicas share. Default: SQLite in the state folder."
    )

    route_file: Path | None = Field(
        default=None,
        description="A TOML file with [[route]] tables, read again when it changes. Default: --config.",
    )
    user_from: tuple[str, ...] = Field(
        default=KeyRules.user_from,
        description="Where the user is named: query:NAME, header:NAME, cookie:NAME, cmcd or address.",
    )

    backhaul: LinkRate | None = Field(
        default=None,
        description="The link to the origin that all cells share, such as 10Mbit. Default: measured.",
    )

    strategy: str = Field(
        default=DEFAULT_STRATEGY, description="adaptive, hash, random, preference, fractions or context."
    )
    planning: Options = Options()
    replan_seconds: float = Field(
        default=600, ge=0, description="How often to replan; 0 turns the timer off."
    )
    plan_timeout: float = Field(default=900, gt=0, description="Seconds after which a replan has failed.")

    heartbeat_seconds: float = Field(
        default=HEARTBEAT_SECONDS, ge=0.05, le=60, description="A cell that misses three gets no more users."
    )
    retire_seconds: float = Field(default=600, gt=0, description="A cell silent for so long leaves the plan.")

    history_days: float = Field(default=30, gt=0, le=3650, description="How long a request is remembered.")
    history_rows: int = Field(default=2_000_000, ge=1, le=10**9, description="The most requests remembered.")
    user_secret: SecretStr | None = Field(
        default=None, description="The key that user ids are hashed with. Default: the token."
    )

    @field_validator("strategy")
    @classmethod
    def _known_strategy(cls, name: str) -> str:
        find_strategy(name)
        return name

    @model_validator(mode="after")
    def _usable(self) -> Self:
        KeyRules(self.user_from)
        self.default_origin()
        if self.planning.policy is not None:
            make_policy(self.planning.policy)
        return self

    def read_routes(self) -> RouteFile:
        """Raises `RouteFileError`."""
        return RouteFile(self.route_file, self.given_route(), self.user_from)

    def default_origin(self) -> Origin | None:
        if self.origin is None:
            return None
        return Origin(url=self.origin, host=self.origin_host, headers=self.origin_headers)
