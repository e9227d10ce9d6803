"""Every setting of every strategy. The command line's flags and their help come from here."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from cellcache.messages import Rules

_RULES = Rules()


class Options(BaseModel):
    """A strategy reads the settings that concern it and ignores the rest."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    seed: int = Field(default=0, ge=0, description="Seeds every random choice.")
    policy: str | None = Field(default=None, description="How cells evict. Each strategy has its default.")
    strict_range: bool = Field(
        default=False, description="Refuse a user whom no cell covers, instead of using the nearest cell."
    )

    cooperate: bool | None = Field(
        default=None, description="Share space in groups. Default: off for random, on for preference."
    )
    group_size: int = Field(default=3, ge=1, le=32, description="random, preference: cells in a group.")
    redundancy: float = Field(
        default=_RULES.redundancy, ge=1, le=8, description="random, preference: packets stored per symbol."
    )

    similarity: Literal["exp", "timed", "cosine"] = Field(
        default="exp", description="preference, adaptive: how alike two users are."
    )
    cache_seconds: float = Field(
        default=3600, gt=0, description="timed similarity: how long an object stays cached, on average."
    )
    group_threshold: float = Field(
        default=0.15, ge=0, le=1, description="preference: cells with profiles this alike form a group."
    )
    see_request: bool = Field(
        default=True, description="preference: let the object asked for decide where a new user goes."
    )
    reassignments: int = Field(
        default=2, ge=0, le=100, description="preference: how often a new user may move between plans."
    )

    steering: Literal["full", "taste", "random"] = Field(
        default="full", description="adaptive: steer by object and taste, by taste alone, or at random."
    )
    load_bound: float = Field(
        default=1.2, ge=1, le=100, description="adaptive: the most requests a cell gets, over its fair share."
    )
    survive: int = Field(
        default=_RULES.survive, ge=0, le=4, description="adaptive: cells that a popular block can lose."
    )
    width: int = Field(
        default=_RULES.width, ge=2, le=32, description="adaptive: the most cells that a block is spread over."
    )
    copies: bool = Field(
        default=_RULES.copies, description="adaptive: let cells keep copies for their own audience."
    )

    def rules(self, placement: str, default_policy: str) -> Rules:
        """What cells are told, given a strategy's way of placing and evicting."""
        return Rules(
            placement=placement,
            policy=self.policy or default_policy,
            redundancy=self.redundancy,
            survive=self.survive,
            width=self.width,
            copies=self.copies,
        )
