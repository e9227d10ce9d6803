"""A cluster for every user, however many there are."""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from cellcache.planning.history import UNKNOWN, History, Indices
from cellcache.planning.options import Options
from cellcache.planning.taste.profiles import Profiles, most_alike, summed, unit, user_profiles
from cellcache.planning.taste.similarity import Graph, similarity_graph
from cellcache.planning.taste.spectral import modularity, spectral_clusters

SAMPLE = 3000
"""Users in the graph. The others join the cluster whose profile is most like theirs."""
WORTH_MOVING = 0.1
"""How much higher the modularity of new clusters must be before they replace the earlier ones."""
_REFINEMENTS = 3


@dataclass(frozen=True)
class Clustering:
    """Users' clusters, and the profiles that they were found from."""

    profiles: Profiles
    labels: Indices
    """Each user's cluster, numbered from 0. Users who are like nobody share the number `alike`."""
    alike: int
    """How many clusters of like users there are."""
    modularity: float
    carried: bool
    """Whether these are the earlier clusters, with new users added."""


def cluster_users(history: History, options: Options, earlier: Indices | None = None) -> Clustering:
    """Cluster the users of a history that is `in_order` and names at least one.

    `earlier` gives each user's cluster so far, or UNKNOWN.
    """
    random = np.random.default_rng(options.seed)
    profiles = user_profiles(history)
    everyone = len(history.users)
    sample = np.sort(random.choice(everyone, min(everyone, SAMPLE), replace=False))
    graph = similarity_graph(history, profiles, sample, options)
    labels = np.full(everyone, UNKNOWN)
    with threadpool_limits(1):  # threads would sum in an order of their own, and plans would differ
        labels[sample] = spectral_clusters(graph, random)[graph.node]
    if everyone > SAMPLE:
        labels = _refine(profiles, labels)
    score, carried = _score(graph, labels[sample]), False
    if earlier is not None and (earlier != UNKNOWN).any():
        kept = np.where(earlier == UNKNOWN, _nearest_cluster(profiles, earlier), earlier)
        if (kept_score := _score(graph, kept[sample])) > score - WORTH_MOVING:
            labels, score, carried = kept, kept_score, True
    used = np.unique(labels[labels != UNKNOWN])
    numbers = np.where(labels == UNKNOWN, len(used), np.searchsorted(used, labels))
    return Clustering(profiles, numbers, len(used), score, carried)


def _nearest_cluster(profiles: Profiles, labels: Indices) -> Indices:
    return most_alike(profiles, summed(unit(profiles), labels, labels.max() + 1))


def _refine(profiles: Profiles, labels: Indices) -> Indices:
    """Extend a sample's clusters to everyone, then let everyone's requests sharpen them."""
    for _ in range(_REFINEMENTS):
        labels = _nearest_cluster(profiles, labels)
    return labels


def _score(graph: Graph, user_labels: Indices) -> float:
    labels = np.empty(graph.weights.shape[0], int)
    labels[graph.node] = user_labels
    return modularity(graph, labels)
