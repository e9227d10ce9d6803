"""Putting cells into groups that change little from plan to plan."""

from collections.abc import Sequence

from cellcache.planning.plan import Plan, Site


def form_groups(sites: Sequence[Site], size: int, previous: Plan | None) -> tuple[tuple[str, ...], ...]:
    """Groups of `size` cells."""
    cells = [site.id for site in sites]
    return tuple(tuple(cells[i : i + size]) for i in range(0, len(cells), size))
