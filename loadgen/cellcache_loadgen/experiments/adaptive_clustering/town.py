"""Users, their requests and the cells around them, and the hits that each way of stocking the cells gets."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cellcache.planning.fractions.clustering import Labels
from cellcache.planning.fractions.layout import lay_out, reach
from cellcache.planning.fractions.optimum import Floats, whole_cells
from cellcache.planning.fractions.shelves import Shelves

SIDE_METRES = 6000
USERS = 600
OBJECTS = 1000
FAVOURITES = 25
BIAS = 0.7
"""The share of a user's requests that go to the favourites of their cluster."""
REQUESTS_A_USER = 200
POINTS = 3000


class Hits(NamedTuple):
    """Hit probabilities."""

    formula: float
    """The exact form, at the best fractions."""
    scattered: float
    """Simulated, each cell taking a cluster at random by the fractions, as in the paper."""
    placed: float
    """Simulated, whole cells given out with regard to place, as cellcache does."""
    most_popular: float
    """Simulated, every cell holding the same top objects: the paper's baseline."""
    ranked: float
    """As `placed` without clusters: the shelves are successive runs of the popularity ranking."""


@dataclass(frozen=True)
class Demand:
    """What the planner learns from, and what is asked for afterwards."""

    by_cluster: Floats
    """Clusters × objects: requests in training."""
    later: Floats
    """Each object's share of the requests that are counted."""

    @classmethod
    def of(cls, training: sparse.csr_array, labels: Labels, later: Floats) -> "Demand":
        members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
        return cls((members @ training).toarray(), later / later.sum())


def planted(clusters: int, rng: np.random.Generator, uneven: bool = False) -> tuple[sparse.csr_array, Floats]:
    """Users × objects request counts, and each object's true share. `uneven` users ask 10 to 390 times."""
    tastes = np.full((clusters, OBJECTS), (1 - BIAS) / OBJECTS)
    for taste in tastes:
        taste[rng.choice(OBJECTS, FAVOURITES, replace=False)] += BIAS / FAVOURITES
    own = tastes[rng.integers(clusters, size=USERS)]
    requests = rng.integers(10, 2 * REQUESTS_A_USER - 9, USERS) if uneven else REQUESTS_A_USER
    return sparse.csr_array(rng.multinomial(requests, own).astype(float)), own.mean(axis=0)


def poisson_coverage(density: float, radius: float, rng: np.random.Generator) -> sparse.csr_array:
    """Cells × users' places in the paper's square. Cells go on past its edge, so the edge costs no hits."""
    side = SIDE_METRES + 2 * radius
    centres = rng.uniform(-radius, SIDE_METRES + radius, (max(1, rng.poisson(density * side**2 / 1e6)), 2))
    return reach(centres, np.full(len(centres), radius), rng.uniform(0, SIDE_METRES, (POINTS, 2)))


def site_coverage(centres: Floats, radius: float, rng: np.random.Generator) -> sparse.csr_array:
    """Cells × places drawn evenly from the ground that real sites cover."""
    points = rng.uniform(centres.min(axis=0) - radius, centres.max(axis=0) + radius, (2 * POINTS, 2))
    covers = reach(centres, np.full(len(centres), radius), points)
    return covers[:, np.flatnonzero(covers.sum(axis=0))]


def measure(
    demand: Demand, size: int, in_range: float, towns: list[sparse.csr_array], rng: np.random.Generator
) -> Hits:
    """Stock cells of `size` objects. Half of a town's places lay them out, and the rest count hits."""
    popularity = demand.by_cluster.sum(axis=0) / demand.by_cluster.sum()
    ranking = np.argsort(-popularity, kind="stable")
    clustered = Shelves([np.argsort(-row - popularity)[:size] for row in demand.by_cluster], popularity)
    runs = min(50, len(ranking) // size)
    ranked = Shelves(list(ranking[: runs * size].reshape(runs, size)), popularity)
    fractions, by_rank = clustered.best_fractions(in_range), ranked.best_fractions(in_range)

    def hit(shelves: Shelves, of_cell: Labels, covers: sparse.csr_array) -> float:
        cells = len(of_cell)
        stocked = sparse.csr_array(
            (np.ones(cells), (np.arange(cells), of_cell)), (cells, len(shelves.masses))
        )
        within_reach = (covers[:, 1::2].T @ stocked).tocsr() @ shelves.matrix
        return float(demand.later[within_reach.indices].sum() / within_reach.shape[0])

    def placed(shelves: Shelves, shares: Floats, covers: sparse.csr_array) -> float:
        known = covers[:, ::2]
        wants = np.tile(shelves.masses, (known.shape[1], 1))
        return hit(shelves, lay_out(whole_cells(shares, known.shape[0]), known, wants), covers)

    simulated = [
        (
            hit(clustered, rng.choice(len(fractions), covers.shape[0], p=fractions), covers),
            placed(clustered, fractions, covers),
            hit(ranked, np.zeros(covers.shape[0], dtype=np.int64), covers),
            placed(ranked, by_rank, covers),
        )
        for covers in towns
    ]
    return Hits(clustered.hit_probability(fractions, in_range), *np.mean(simulated, axis=0).tolist())
