"""Who is meant for each cell, and what they ask for."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from cellcache.messages import Rules
from cellcache.planning.groups import Groups
from cellcache.planning.history import History
from cellcache.planning.options import Options
from cellcache.planning.plan import Assignment, Cluster, Draft, Plan, Site


@dataclass(frozen=True)
class Audiences:
    """The part of a plan that follows from taste."""

    assignments: dict[str, Assignment] = field(default_factory=dict)
    clusters: tuple[Cluster, ...] = ()
    profiles: dict[str, dict[str, float]] = field(default_factory=dict)
    figures: dict[str, float] = field(default_factory=dict)
    siblings: Sequence[Sequence[str]] = ()
    """For each cluster, the cells in which it is the largest."""
    likeness: dict[tuple[str, str], float] = field(default_factory=dict)
    """The cosine between the profiles of two cells, for the pairs that are most alike."""

    def draft(self, rules: Rules, groups: Groups) -> Draft:
        return Draft(
            rules=rules,
            groups=groups,
            assignments=self.assignments,
            clusters=self.clusters,
            profiles=self.profiles,
            figures=self.figures,
        )


def find_audiences(
    history: History, sites: Sequence[Site], options: Options, previous: Plan | None
) -> Audiences:
    """Give every user of the history a cell, with like users together and loads in step with capacities."""
    if not history.users or not sites:
        return Audiences()
    # Loading scikit-learn takes seconds, and a pool's first plan, which it waits for, has no history.
    from cellcache.planning.taste.allocation import allocate

    return allocate(history, sites, options, previous)
