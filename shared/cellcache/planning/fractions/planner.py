"""From history to preloads: cluster the users, share out the cells, and stock each with a shelf."""

from itertools import cycle
from statistics import median_low

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from cellcache.planning.earlier import earlier_clusters
from cellcache.planning.fractions.clustering import Clustering, Labels, cluster_users
from cellcache.planning.fractions.layout import Ground, lay_out, survey
from cellcache.planning.fractions.optimum import Floats, hit_probability, water_fill, whole_cells
from cellcache.planning.fractions.shelves import Shelves
from cellcache.planning.history import History, Indices
from cellcache.planning.matching import match
from cellcache.planning.options import Options
from cellcache.planning.plan import TOP_SHOWN, Assignment, Cluster, Draft, Plan, Site
from cellcache.planning.preloads import Packing
from cellcache.planning.taste.profiles import user_profiles
from cellcache.planning.titles import by_title


@threadpool_limits.wrap(1)  # threads would sum in an order of their own, and plans would differ
def stock(
    bare: Draft, history: History, sites: tuple[Site, ...], options: Options, previous: Plan | None
) -> Draft:
    """Add clusters, preloads and assignments to a draft. There is at least one request, and one cell."""
    rng = np.random.default_rng(options.seed)
    ground = survey(sites, history.position, rng)
    clustering = _cluster(history, len(sites), options, previous)
    # Requests that name no user count as the largest cluster's.
    request_cluster = np.append(clustering.labels, 0)[history.user]
    asked = _counts(request_cluster, history.object, clustering.count, len(history.objects))
    popularity = asked.sum(axis=0) / len(history)

    packing = Packing(history, len(sites), options.preload_share)
    # Popularity is below 1, so it only settles ties.
    rows = (asked[[cluster]].toarray()[0] for cluster in range(clustering.count))
    rankings = [packing.rank(row + popularity * (row > 0)) for row in rows]
    usual = median_low(site.capacity for site in sites)
    shelves = Shelves([packing.fit(ranking, usual) for ranking in rankings], popularity)

    in_range = ground.cells_in_range
    exact = options.objective == "exact"
    fractions = shelves.best_fractions(in_range) if exact else water_fill(shelves.masses, in_range)
    held = _held(shelves, history, sites, previous)
    if ground.all_in_range:
        cell_cluster = _without_places(shelves, fractions, held)
    else:
        wants = _wants(ground, shelves, asked, request_cluster)
        cell_cluster = lay_out(whole_cells(fractions, len(sites)), ground.covers, wants, held)

    cells: list[list[str]] = [[] for _ in rankings]
    preloads = {}
    for site, cluster in zip(sites, cell_cluster.tolist(), strict=True):
        cells[cluster].append(site.id)
        preloads[site.id] = _keys(history, packing.fit(rankings[cluster], site.capacity))
    users, requests = np.bincount(clustering.labels, minlength=len(cells)), asked.sum(axis=1)
    return bare.model_copy(
        update={
            "preloads": preloads,
            "assignments": _assign(history, clustering.labels, cells, previous),
            "clusters": tuple(
                Cluster(
                    users=int(users[k]),
                    requests=int(requests[k]),
                    top=_keys(history, ranking[:TOP_SHOWN]),
                    cells=tuple(cells[k]),
                )
                for k, ranking in enumerate(rankings)
            ),
            "figures": {
                "cells_in_range": in_range,
                "hit_probability": shelves.hit_probability(fractions, in_range),
                "hit_probability_as_printed": hit_probability(shelves.masses, fractions, in_range),
            },
            "state": {"fractions": fractions.tolist()},
        }
    )


def _cluster(history: History, cells: int, options: Options, previous: Plan | None) -> Clustering:
    return cluster_users(
        user_profiles(by_title(history)),
        np.random.default_rng(options.seed),
        options.criterion,
        fewest=min(options.min_clusters, options.max_clusters),
        most=options.max_clusters,
        limit=min(cells, 4 * options.max_clusters),  # a cluster beyond the number of cells could get none
        earlier=earlier_clusters(history.users, previous),
    )


def _counts(row: Indices, column: Indices, rows: int, columns: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(row)), (row, column)), shape=(rows, columns))


def _keys(history: History, objects: Indices) -> tuple[str, ...]:
    return tuple(history.objects[index] for index in objects.tolist())


def _held(shelves: Shelves, history: History, sites: tuple[Site, ...], previous: Plan | None) -> Floats:
    """Cells × clusters: the share of each shelf that each cell was told to hold by the last plan."""
    numbers = {key: number for number, key in enumerate(history.objects)} if previous else {}
    pairs = [
        (cell, numbers[key])
        for cell, site in enumerate(sites)
        for key in (previous.preloads.get(site.id, ()) if previous else ())
        if key in numbers
    ]
    cell, number = np.array(pairs, dtype=int).reshape(-1, 2).T
    common = _counts(cell, number, len(sites), len(history.objects)) @ shelves.matrix.T
    return common.toarray() / shelves.matrix.sum(axis=1).clip(1)


def _without_places(shelves: Shelves, fractions: Floats, held: Floats) -> Labels:
    """Everyone reaches every cell, so a second copy of a shelf adds no hit. Those go by the fractions."""
    firsts = shelves.most_covering(len(held))
    spare = whole_cells(fractions, len(held) - len(firsts))
    roles = np.concatenate([firsts, np.repeat(np.arange(len(fractions)), spare)])
    clusters = np.empty(len(held), dtype=np.int64)
    clusters[match(held[:, roles].T)] = roles
    return clusters


def _wants(ground: Ground, shelves: Shelves, asked: sparse.csr_array, request_cluster: Labels) -> Floats:
    """Points × clusters: how much of what is asked for at each point lies on each shelf."""
    if ground.requests is None:
        return np.tile(shelves.masses, (ground.covers.shape[1], 1))
    answered = (asked @ shelves.matrix.T).toarray() / asked.sum(axis=1).clip(1)[:, None]
    # Users move, so the taste seen at a point is blended with everyone's.
    return (answered[request_cluster[ground.requests]] + shelves.masses) / 2


def _assign(
    history: History, labels: Labels, cells: list[list[str]], previous: Plan | None
) -> dict[str, Assignment]:
    """Deal each cluster's users among its cells. They stay put while the cluster's cells are the same."""
    before = previous.assignments if previous else {}
    unchanged = {cluster.cells for cluster in previous.clusters} if previous else set()
    settled = [set(own) if tuple(own) in unchanged else set() for own in cells]
    turns = [cycle(own) for own in cells]
    assignments = {}
    for user, cluster in zip(history.users, labels.tolist(), strict=True):
        kept = before.get(user)
        cell = kept.cell if kept and kept.cell in settled[cluster] else next(turns[cluster], None)
        assignments[user] = Assignment(cell, cluster)
    return assignments
