"""A cluster for every user, however many there are."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from cellcache.planning.history import UNKNOWN, History, Indices
from cellcache.planning.options import Options
from cellcache.planning.taste.profiles import Profiles, closeness, most_alike, summed, unit, user_profiles
from cellcache.planning.taste.similarity import Graph, similarity_graph
from cellcache.planning.taste.spectral import modularity, spectral_clusters

SAMPLE = 3000
"""Users in the graph. The others join the cluster whose profile is most like theirs."""
WORTH_MOVING = 0.1
"""How much higher the modularity of new clusters must be before they replace the earlier ones."""
_REFINEMENTS = 5
"""Rounds in which everyone joins the nearest cluster, and so sharpens what the sample found."""
_LOYALTY = 2
"""A user changes cluster only for one that is this many times as close."""


@dataclass(frozen=True)
class Clustering:
    """Users' clusters, and the profiles that they were found from."""

    profiles: Profiles
    labels: Indices
    """Each user's cluster, numbered from 0. Users who are like nobody share the number `alike`."""
    alike: int
    """How many clusters of like users there are."""
    modularity: float
    settled: NDArray[np.bool_] | None
    """Where the earlier clusters were kept: the users who are still in theirs."""


def cluster_users(history: History, options: Options, earlier: Indices | None = None) -> Clustering:
    """Cluster the users of a history that is `in_order` and names at least one.

    `earlier` gives each user's cluster so far, or UNKNOWN.
    """
    random = np.random.default_rng(options.seed)
    profiles = user_profiles(history)
    graph, sample = _sample_graph(history, profiles, options, random)
    labels = np.full(len(history.users), UNKNOWN)
    with threadpool_limits(1):  # threads would sum in an order of their own, and plans would differ
        labels[sample] = spectral_clusters(graph, random)[graph.node]
    if len(sample) < len(labels):
        for _ in range(_REFINEMENTS):
            labels = most_alike(profiles, _centres(profiles, labels))
        # The sample that the clusters were fitted to would flatter them.
        graph, sample = _sample_graph(history, profiles, options, random)
    score, settled = _score(graph, labels[sample]), None
    if earlier is not None and (earlier != UNKNOWN).any():
        kept = _update(profiles, earlier)
        if (kept_score := _score(graph, kept[sample])) > score - WORTH_MOVING:
            labels, score, settled = kept, kept_score, kept == earlier
    used = np.unique(labels[labels != UNKNOWN])
    numbers = np.where(labels == UNKNOWN, len(used), np.searchsorted(used, labels))
    return Clustering(profiles, numbers, len(used), score, settled)


def _sample_graph(
    history: History, profiles: Profiles, options: Options, random: np.random.Generator
) -> tuple[Graph, Indices]:
    """Users are drawn in proportion to the titles that they asked for: the more, the clearer their taste."""
    titles = np.diff(profiles.indptr)
    sample = np.sort(np.argsort(random.exponential(1 / titles))[:SAMPLE])
    return similarity_graph(history, profiles, sample, options), sample


def _centres(profiles: Profiles, labels: Indices) -> Profiles:
    return summed(unit(profiles), labels, labels.max() + 1)


def _update(profiles: Profiles, earlier: Indices) -> Indices:
    """The earlier clusters, with new users added, and those moved whose taste has clearly changed."""
    centres = _centres(profiles, earlier)
    best = most_alike(profiles, centres)
    loyal = _LOYALTY * closeness(profiles, centres, earlier) >= closeness(profiles, centres, best)
    return np.where(loyal, earlier, best)


def _score(graph: Graph, user_labels: Indices) -> float:
    labels = np.empty(graph.weights.shape[0], int)
    labels[graph.node] = user_labels
    return modularity(graph, labels)
