"""Hajri and Assaad's incremental k-means, with the number of clusters chosen by AIC or BIC."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cellcache.planning.fractions.optimum import Floats

Labels = NDArray[np.int64]
Criterion = Literal["aic", "bic"]

SAMPLE_USERS = 4000
"""The search runs on at most this many users. The others then join the clusters that it found."""
TOP_OBJECTS = 2000
"""Users are compared on at most this many objects, the most asked for."""
PRIOR_USERS = 5
"""Each variance is shrunk as if this many users of the pooled variance had joined the cluster."""
ROUNDS = 8
"""Of k-means after each new centroid."""
PATIENCE = 3
"""Steps without a better score that end the search, once it is past its range."""


@dataclass(frozen=True)
class Clustering:
    """`labels[u]` is user u's cluster; the largest is 0. `scores[k]` is the criterion for k clusters."""

    labels: Labels
    scores: dict[int, float]

    @property
    def count(self) -> int:
        return int(self.labels.max(initial=0)) + 1


def cluster_users(
    requests: sparse.csr_array,
    rng: np.random.Generator,
    criterion: Criterion = "bic",
    fewest: int = 5,
    most: int = 50,
    limit: int = 200,
    earlier: Labels | None = None,
) -> Clustering:
    """Cluster the rows of a users × objects matrix of request counts.

    Tries `fewest` to `most` clusters, and goes on towards `limit` while the score falls. A user with no
    requests joins the largest cluster. `earlier` gives each user's cluster so far, or -1: those clusters
    are kept, brought up to date, unless new ones beat them by more than the price of a cluster.
    """
    profiles, totals = _profiles(requests)
    active = np.flatnonzero(np.diff(profiles.indptr))
    labels = np.zeros(profiles.shape[0], dtype=np.int64)
    if not len(active):
        return Clustering(labels, {})
    # A draw for each user in turn keeps most of the sample when new users come.
    drawn = np.sort(active[np.argsort(rng.spawn(1)[0].random(len(labels))[active])[:SAMPLE_USERS]])
    sample, weights = profiles[drawn], totals[drawn] / totals[drawn].mean()

    fit = _first_fit(sample, weights, fewest, rng)
    best, scores = fit, {fit.count: fit.score(criterion)}
    for tried in range(fit.count + 1, max(limit, most) + 1):
        if not fit.distances.any() or (tried > most and tried - best.count > PATIENCE):
            break
        fit = _Fit(sample, weights, np.vstack([fit.centroids, sample[[fit.outlier()]].toarray()]))
        score = fit.score(criterion)
        if score < scores[best.count]:
            best = fit
        scores[fit.count] = min(score, scores.get(fit.count, np.inf))
    if earlier is not None and len(numbers := np.unique(earlier[drawn][earlier[drawn] >= 0])):
        kept = _Fit(sample, weights, (earlier[drawn] == numbers[:, None]).astype(float) @ sample)
        if kept.score(criterion) <= scores[best.count] + kept.price(criterion):
            best = kept

    batches = np.array_split(active, -(-len(active) // 20_000))
    joined = np.concatenate([_most_correlated(profiles[batch], best.centroids) for batch in batches])
    by_size = np.argsort(-np.bincount(joined), kind="stable")
    labels[active] = np.argsort(by_size)[joined]
    return Clustering(labels, scores)


class _Fit:
    """k-means from given centroids, users joining the one that they correlate with most.

    A profile drawn from n requests strays from the user's taste with a variance of 1/n, so users weigh as
    their requests do. Unweighted, as in the paper, the criteria split light users from heavy ones.
    """

    def __init__(self, profiles: sparse.csr_array, weights: Floats, centroids: Floats) -> None:
        users, self.objects = profiles.shape
        rows = np.repeat(np.arange(users), np.diff(profiles.indptr))
        self.labels = np.full(users, -1)
        for _ in range(ROUNDS):
            labels = np.unique(_most_correlated(profiles, centroids), return_inverse=True)[1]
            if np.array_equal(labels, self.labels):
                break
            self.labels, self.sizes = labels, np.bincount(labels)
            cells = labels[rows] * self.objects + profiles.indices
            sums = np.bincount(cells, profiles.data * weights[rows], len(self.sizes) * self.objects)
            centroids = sums.reshape(-1, self.objects) / np.bincount(labels, weights)[:, None]
        self.centroids, self.count = centroids, len(centroids)

        own = centroids[self.labels[rows], profiles.indices]
        squares = np.bincount(rows, profiles.data * (profiles.data - 2 * own), users)
        squares += np.square(centroids).sum(axis=1)[self.labels]
        self.distances = np.where(squares > 1e-12, squares * weights, 0)
        self.scatter = np.bincount(self.labels, self.distances)

    def outlier(self) -> int:
        """The farthest user of the most spread cluster."""
        widest = np.argmax(self.scatter / self.sizes)
        return int(np.argmax(np.where(self.labels == widest, self.distances, -1)))

    def score(self, criterion: Criterion) -> float:
        """The criterion, from equation 3 with its signs put right. Lower is better."""
        users = len(self.labels)
        pooled = max(self.scatter.sum() / users, 1e-12)
        variances = (self.scatter + PRIOR_USERS * pooled) / (self.sizes + PRIOR_USERS) / self.objects
        each = np.log(self.sizes / users) - self.objects / 2 * (np.log(2 * np.pi * variances) + 1)
        return float(self.count * self.price(criterion) - 2 * self.sizes @ each)

    def price(self, criterion: Criterion) -> float:
        """What the criterion charges for one cluster: a centroid and a variance."""
        return (2 if criterion == "aic" else np.log(len(self.labels))) * (self.objects + 1)


def _profiles(requests: sparse.csr_array) -> tuple[sparse.csr_array, Floats]:
    """Each user's popularity vector over the most asked-for objects, and the requests behind it."""
    totals = requests.sum(axis=0)
    top = np.argsort(-totals, kind="stable")[: min(TOP_OBJECTS, np.count_nonzero(totals))]
    profiles = sparse.csr_array(requests[:, np.sort(top)], dtype=float)
    profiles.eliminate_zeros()
    made = profiles.sum(axis=1)
    profiles.data /= np.repeat(made, np.diff(profiles.indptr))
    return profiles, made


def _first_fit(profiles: sparse.csr_array, weights: Floats, count: int, rng: np.random.Generator) -> _Fit:
    """The best of several starts: later steps only add, so two centroids in one cluster would stay."""
    norms = profiles.power(2).sum(axis=1)
    fits = []
    for _ in range(8):
        # Drawn as k-means++ does, so that no two are equal.
        chosen: list[Floats] = []
        gaps = np.full(len(norms), 2.0)
        while len(chosen) < count and gaps.any():
            chosen.append(profiles[[rng.choice(len(gaps), p=gaps * weights / (gaps @ weights))]].toarray()[0])
            squares = norms - 2 * (profiles @ chosen[-1]) + chosen[-1] @ chosen[-1]
            gaps = np.minimum(gaps, np.where(squares > 1e-12, squares, 0))
        fits.append(_Fit(profiles, weights, np.array(chosen)))
    return min(fits, key=lambda fit: fit.scatter.sum())


def _most_correlated(profiles: sparse.csr_array, centroids: Floats) -> Labels:
    # Pearson's coefficient, but for the user's own spread, which is the same against every centroid.
    centred = centroids - centroids.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-12)
    return np.argmax(profiles @ centred.T, axis=1)
