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
        default=0.05, ge=0, le=1, description="preference: cells with profiles this alike form a group."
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
        default=1.15,
        ge=1,
        le=100,
        description="adaptive: the most requests a cell gets, over its fair share.",
    )
    survive: int = Field(
        default=_RULES.survive, ge=0, le=4, description="adaptive: cells that a popular block can lose."
    )
    protect_share: float = Field(
        default=_RULES.protect_share,
        ge=0,
        le=1,
        description="adaptive: the most of a full pool's space that redundancy may take.",
    )
    width: int = Field(
        default=_RULES.width, ge=2, le=32, description="adaptive: the most cells that a block is spread over."
    )
    copies: bool = Field(
        default=_RULES.copies, description="adaptive: let cells keep copies for their own audience."
    )

    preload_share: float = Field(
        default=0.8, ge=0, le=1, description="fractions, context: the part of a cell that the plan fills."
    )
    criterion: Literal["aic", "bic"] = Field(
        default="bic", description="fractions: how the number of clusters is chosen."
    )
    min_clusters: int = Field(default=5, ge=1, le=200, description="fractions: the fewest clusters to try.")
    max_clusters: int = Field(
        default=50, ge=1, le=200, description="fractions: the most to try, unless the score still falls."
    )
    objective: Literal["exact", "paper"] = Field(
        default="exact", description="fractions: count an object once, or once for each cluster listing it."
    )

    slot_seconds: float = Field(
        default=300, ge=1, description="context: the length of a slot; the controller replans after each."
    )
    forecast: Literal["social", "pmac", "mpc", "random"] = Field(
        default="social", description="context: how objects are valued; all but social are baselines."
    )
    hyper_type: Literal["mix", "nearest"] = Field(
        default="mix", description="context: a group mixes its members' types, or takes their mean type."
    )
    tie_threshold: float = Field(
        default=0.5, ge=0, le=1, description="context: users with ties this strong both ways act together."
    )
    cell_tie_thresholds: str | None = Field(
        default=None,
        pattern=r"^[\w.-]+=(0?\.\d+|0|1(\.0*)?)(, ?[\w.-]+=(0?\.\d+|0|1(\.0*)?))*$",
        description="context: other thresholds for some cells, as cell-1=0.2,cell-4=0.9.",
    )
    presence_seconds: float = Field(
        default=4 * 3600, gt=0, description="context: how long a report of presence holds, if none follows."
    )
    epsilon: float = Field(
        default=0.05, ge=0, le=1, description="context: the chance, at first, of preloading at random."
    )

    def rules(self, placement: str, default_policy: str) -> Rules:
        """What cells are told, given a strategy's way of placing and evicting."""
        return Rules(
            placement=placement,
            policy=self.policy or default_policy,
            redundancy=self.redundancy,
            survive=self.survive,
            protect_share=self.protect_share,
            width=self.width,
            copies=self.copies,
        )
