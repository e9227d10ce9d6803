"""Normalised spectral clustering (Ng, Jordan and Weiss), with the number of clusters chosen by modularity."""

import warnings

import numpy as np
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from cellcache.planning.history import UNKNOWN, Floats, Indices
from cellcache.planning.taste.similarity import Graph

CLUSTER_COUNTS = (*range(2, 17), 18, 20, 24, 28, 32, 40, 48)
"""Those that are tried."""
_WORTH_A_CLUSTER = 0.002
"""Modularity levels off past the true count, where chance alone would pick a larger one."""
_PATIENCE = 6
"""Counts tried after the best so far."""


def modularity(graph: Graph, labels: Indices) -> float:
    """Newman's Q: the share of the weight that lies within clusters, less what chance would put there."""
    edges = graph.weights.tocoo()
    total = edges.data.sum()
    if not total:
        return 0.0
    within = edges.data[labels[edges.row] == labels[edges.col]].sum()
    degrees = np.bincount(labels[edges.row] - UNKNOWN, edges.data)
    return float(within / total - ((degrees / total) ** 2).sum())


def spectral_clusters(graph: Graph, random: np.random.Generator) -> Indices:
    """A cluster for each node; UNKNOWN for one without edges."""
    linked = np.flatnonzero(graph.weights.sum(axis=1) > 0)
    best = np.full(graph.weights.shape[0], UNKNOWN)
    best[linked] = 0
    if len(linked) < 2:
        return best
    seed = int(random.integers(2**31))
    vectors = _embed(graph.weights[linked][:, linked], seed)
    best_score, misses = 0.0, 0
    for count in CLUSTER_COUNTS:
        if count > len(linked) or misses == _PATIENCE:
            break
        labels = best.copy()
        labels[linked] = _k_means(normalize(vectors[:, :count]), graph.members[linked], count, seed)
        misses += 1
        if (score := modularity(graph, labels)) > best_score + _WORTH_A_CLUSTER:
            best, best_score, misses = labels, score, 0
    return best


def _embed(weights: sparse.csr_array, seed: int) -> Floats:
    """The eigenvectors of the normalised Laplacian that have the smallest eigenvalues.

    Every small island of a real graph has an eigenvalue of 0, and would take a cluster for itself. Adding a
    constant to the degrees ranks islands by their weight instead. Subspace iteration, unlike Lanczos, is
    not troubled by eigenvalues that repeat.
    """
    degrees = weights.sum(axis=1)
    scale = sparse.diags_array((degrees + degrees.mean() / 2) ** -0.5)
    shifted = scale @ weights @ scale + sparse.eye_array(len(degrees))  # no eigenvalue is negative now
    count = min(CLUSTER_COUNTS[-1], len(degrees))
    return randomized_svd(shifted, count, n_iter=20, random_state=seed)[0]


def _k_means(points: Floats, weights: Indices, count: int, seed: int) -> Indices:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct points than clusters
        return KMeans(count, n_init=3, random_state=seed).fit_predict(points, sample_weight=weights)
