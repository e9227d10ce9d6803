"""From clusters of users to a cell for each user, moving few from where they are."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cellcache.planning.history import UNKNOWN, Floats, History, Indices
from cellcache.planning.lottery import fair_shares
from cellcache.planning.matching import match
from cellcache.planning.options import Options
from cellcache.planning.plan import TOP_SHOWN, Assignment, Cluster, Plan, Site
from cellcache.planning.taste.audiences import Audiences
from cellcache.planning.taste.balancing import fill_quotas, split_and_merge
from cellcache.planning.taste.clusters import cluster_users
from cellcache.planning.taste.profiles import Profiles, chunks, summed, top_titles, unit
from cellcache.planning.titles import by_title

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
    demand = summed(clustering.profiles, clustering.labels, clustering.labels.max() + 1)
    targets = np.array(fair_shares(sites)) * loads.sum()
    if clustering.settled is not None:
        staying = _tally(clustering.labels, held, loads * clustering.settled, len(sites))
        quotas = split_and_merge(demand.sum(axis=1), targets, staying)
    else:
        quotas = split_and_merge(demand.sum(axis=1), targets)
        if previous is not None:
            content = (unit(demand) @ unit(_stored_profiles(previous, sites, history.objects)).T).toarray()
            quotas = _keep_in_place(
                quotas, _tally(clustering.labels, held, loads, len(sites)), content, targets
            )
    cell = fill_quotas(quotas, clustering.labels, loads, held)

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
        clusters=_describe(clustering.labels, demand, served, ids, history.objects),
        profiles=_shares(profiles, ids, history.objects),
        siblings=[
            [ids[i] for i in np.flatnonzero(leaders == cluster).tolist()] for cluster in range(len(served))
        ],
        likeness=likeness(profiles, ids),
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


def _stored_profiles(previous: Plan, sites: Sequence[Site], titles: Sequence[str]) -> Profiles:
    """What each cell's audience asked for under the previous plan, and so what the cell holds."""
    number = {title: column for column, title in enumerate(titles)}
    stored = sparse.dok_array((len(sites), len(titles)))
    for row, site in enumerate(sites):
        for title, share in previous.profiles.get(site.id, {}).items():
            if title in number:
                stored[row, number[title]] = share
    return stored.tocsr()


def _keep_in_place(quotas: Floats, today: Floats, content: Floats, targets: Floats) -> Floats:
    """Swap quotas among cells of one size, for the most requests that keep their cell or find their content.

    `content` is the cosine between each cluster's profile and what each cell holds.
    """
    overlap = quotas.T @ content
    for wanted, present in zip(quotas, today, strict=True):
        roles = np.flatnonzero(wanted)
        overlap[roles] += np.minimum(wanted[roles, None], present)
    return quotas[:, np.argsort(match(overlap, kinds=np.unique(targets, return_inverse=True)[1]))]


def _tally(labels: Indices, cell: Indices, loads: Floats, cells: int) -> Floats:
    """Requests by cluster and cell."""
    table = np.zeros((labels.max() + 1, cells))
    placed = cell != UNKNOWN
    np.add.at(table, (labels[placed], cell[placed]), loads[placed])
    return table


def _describe(
    labels: Indices, demand: Profiles, served: Floats, ids: Sequence[str], titles: Sequence[str]
) -> tuple[Cluster, ...]:
    return tuple(
        Cluster(
            users=users,
            requests=round(served[cluster].sum()),
            top=tuple(titles[title] for title in top_titles(demand, cluster, TOP_SHOWN)[0]),
            cells=tuple(ids[cell] for cell in np.flatnonzero(served[cluster]).tolist()),
        )
        for cluster, users in enumerate(np.bincount(labels).tolist())
    )


def _shares(profiles: Profiles, ids: Sequence[str], titles: Sequence[str]) -> dict[str, dict[str, float]]:
    shares = {}
    for row, (cell, total) in enumerate(zip(ids, profiles.sum(axis=1).tolist(), strict=True)):
        top, counts = top_titles(profiles, row, max(TOP_SHOWN, PROFILE_TITLES // len(ids)))
        if top:
            shares[cell] = {titles[title]: count / total for title, count in zip(top, counts, strict=True)}
    return shares


def likeness(profiles: Profiles, ids: Sequence[str]) -> dict[tuple[str, str], float]:
    """The cosine between each cell's profile and those of the cells most like it."""
    directions, pairs = unit(profiles), {}
    for rows in chunks(len(ids), len(ids)):
        for cell, cosines in enumerate((directions[rows] @ directions.T).toarray(), rows.start):
            for other in np.argsort(-cosines, kind="stable")[: _LIKE_CELLS + 1].tolist():
                if other != cell:
                    pairs[ids[min(cell, other)], ids[max(cell, other)]] = float(cosines[other])
    return pairs
