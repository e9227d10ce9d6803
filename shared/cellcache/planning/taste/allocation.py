"""From clusters of users to a cell for each user, moving few from where they are."""

from collections.abc import Sequence

import numpy as np

from cellcache.planning.history import UNKNOWN, Floats, History, Indices
from cellcache.planning.lottery import fair_shares
from cellcache.planning.matching import match
from cellcache.planning.options import Options
from cellcache.planning.plan import Assignment, Cluster, Plan, Site
from cellcache.planning.taste.audiences import Audiences
from cellcache.planning.taste.balancing import fill_quotas, split_and_merge
from cellcache.planning.taste.clusters import Clustering, cluster_users
from cellcache.planning.taste.profiles import Profiles, summed, top_titles, unit
from cellcache.planning.titles import by_title

TOP_TITLES = 10
"""Listed for each cluster."""
PROFILE_TITLES = 50_000
"""Entries in all cells' profiles together."""
_LIKE_CELLS = 8
"""The most alike cells that each cell may be grouped with."""


def allocate(history: History, sites: Sequence[Site], options: Options, previous: Plan | None) -> Audiences:
    """Cluster the users and share the clusters out. There is at least one user and one cell."""
    history = by_title(history)
    held, earlier = _before(history.users, sites, options, previous)
    clustering = cluster_users(history, options, earlier)
    loads = clustering.profiles.sum(axis=1)
    cell = fill_quotas(_quotas(clustering, loads, held, sites), clustering.labels, loads, held)

    ids = [site.id for site in sites]
    served = _tally(clustering.labels, cell, loads, len(sites))
    profiles = summed(clustering.profiles, cell, len(sites))
    leaders = np.where(served.any(axis=0), served.argmax(axis=0), UNKNOWN)
    return Audiences(
        assignments={
            user: Assignment(ids[index], cluster)
            for user, index, cluster in zip(
                history.users, cell.tolist(), clustering.labels.tolist(), strict=True
            )
        },
        clusters=_describe(clustering, served, ids, history.objects),
        profiles=_shares(profiles, ids, history.objects),
        siblings=[[ids[i] for i in np.flatnonzero(leaders == cluster)] for cluster in range(len(served))],
        likeness=_likeness(profiles, ids),
        figures={"modularity": clustering.modularity, "clusters": clustering.alike},
    )


def _before(
    users: Sequence[str], sites: Sequence[Site], options: Options, previous: Plan | None
) -> tuple[Indices, Indices]:
    """Each user's cell and cluster under the previous plan, where they still apply."""
    held, earlier = np.full((2, len(users)), UNKNOWN)
    if previous is not None:
        index: dict[str | None, int] = {site.id: number for number, site in enumerate(sites)}
        alike = (
            previous.figures.get("clusters", 0) if previous.options.similarity == options.similarity else 0
        )
        for number, user in enumerate(users):
            cell, cluster = previous.assignments.get(user, (None, None))
            held[number] = index.get(cell, UNKNOWN)
            earlier[number] = cluster if cluster is not None and cluster < alike else UNKNOWN
    return held, earlier


def _quotas(clustering: Clustering, loads: Floats, held: Indices, sites: Sequence[Site]) -> Floats:
    cluster_loads = np.bincount(clustering.labels, loads)
    targets = np.array(fair_shares(sites)) * loads.sum()
    today = _tally(clustering.labels, held, loads, len(sites))
    if clustering.carried:
        return split_and_merge(cluster_loads, targets, today)
    quotas = split_and_merge(cluster_loads, targets)
    staying = np.zeros((len(sites), len(sites)))
    for wanted, present in zip(quotas, today, strict=True):
        roles = np.flatnonzero(wanted)
        staying[roles] += np.minimum(wanted[roles, None], present)
    cells = match(staying, kinds=np.array([site.capacity for site in sites]))
    return quotas[:, np.argsort(cells)]


def _tally(labels: Indices, cell: Indices, loads: Floats, cells: int) -> Floats:
    """Requests by cluster and cell."""
    table = np.zeros((labels.max() + 1, cells))
    placed = cell != UNKNOWN
    np.add.at(table, (labels[placed], cell[placed]), loads[placed])
    return table


def _describe(
    clustering: Clustering, served: Floats, ids: Sequence[str], titles: Sequence[str]
) -> tuple[Cluster, ...]:
    profiles = summed(clustering.profiles, clustering.labels, len(served))
    return tuple(
        Cluster(
            users=users,
            requests=round(served[cluster].sum()),
            top=tuple(titles[title] for title in top_titles(profiles, cluster, TOP_TITLES)[0]),
            cells=tuple(ids[cell] for cell in np.flatnonzero(served[cluster])),
        )
        for cluster, users in enumerate(np.bincount(clustering.labels).tolist())
    )


def _shares(profiles: Profiles, ids: Sequence[str], titles: Sequence[str]) -> dict[str, dict[str, float]]:
    shares = {}
    for row, (cell, total) in enumerate(zip(ids, profiles.sum(axis=1).tolist(), strict=True)):
        top, counts = top_titles(profiles, row, max(TOP_TITLES, PROFILE_TITLES // len(ids)))
        if top:
            shares[cell] = {titles[title]: count / total for title, count in zip(top, counts, strict=True)}
    return shares


def _likeness(profiles: Profiles, ids: Sequence[str]) -> dict[tuple[str, str], float]:
    directions = unit(profiles)
    cosines = (directions @ directions.T).toarray()
    np.fill_diagonal(cosines, -1)
    return {
        (ids[min(cell, other)], ids[max(cell, other)]): float(row[other])
        for cell, row in enumerate(cosines)
        for other in np.argsort(-row, kind="stable")[:_LIKE_CELLS].tolist()
        if other != cell
    }
