"""What a strategy implements to route requests by its plan."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

from pydantic import BaseModel

from cellcache.planning.plan import Plan, Site

Reach = Sequence[str] | None
"""The cells that are up and cover a user, nearest first and never empty. None: any cell that is up."""


class Explanation(BaseModel):
    """Where a user goes, and why."""

    cell: str | None
    """None where that depends on the request."""
    reason: str
    known: bool = False
    """Whether the plan or the router holds anything on this user."""
    cluster: int | None = None
    top: tuple[str, ...] = ()
    """What the user's cluster asks for most."""
    group: tuple[str, ...] = ()


class Steering(ABC):
    """One strategy's choice of a cell. The router deals with range and with cells that are down.

    A choice may depend on the requests so far and on the seed, but not on how a user's name is spelt.
    """

    by_key_alone: ClassVar[bool] = False
    """Whether, range aside, a choice depends on nothing but the key and the cells that are up."""

    up: dict[str, Site]
    """The cells that can take requests. Never empty when `choose` is called."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def use(self, sites: Sequence[Site]) -> None:
        """Called before the first choice, and whenever a cell goes down or returns."""
        self.up = {site.id: site for site in sites}

    @abstractmethod
    def choose(self, user: str | None, key: str, reach: Reach, at: str | None) -> str:
        """The cell for this request. `at` is the cell that the user stands in, if known; it may be down."""

    @abstractmethod
    def explain(self, user: str) -> Explanation:
        """Give `cell` and `reason` without changing anything. The router adds what the plan says."""

    def forget(self, user: str) -> None:  # noqa: B027
        """Drop what was learned of a user since the plan was made."""

    def inherit(self, earlier: Self) -> None:  # noqa: B027
        """Take over what the steering of the previous plan has learned. That one is not used again."""
