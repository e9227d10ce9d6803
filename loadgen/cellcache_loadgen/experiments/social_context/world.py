"""Users who obey Liu et al.'s model. It is written plainly, apart from the learner that it tries."""

from dataclasses import dataclass

import numpy as np

from cellcache.planning.context.crowd import Floats, Ints, Sightings, Ties

CELLS, USERS, OBJECTS, TYPES = 5, 100, 200, 64
"""The paper's table 1."""
ZIPF = 0.8
MOBILITY_CONCENTRATION = 0.3


@dataclass(frozen=True)
class Days:
    """What happened, slot by slot. Every user is sighted in every slot, in order."""

    cell: Ints
    """Slots + 1 × users."""
    asker: Ints
    """For each request, the sighting that it follows: it is made in the cell reached one slot later."""
    object: Ints
    objects: int
    user_types: Ints
    ties: Ties
    thresholds: Floats
    expected: Floats | None = None
    """Slots × cells × objects: the true value of each object, which only the oracle knows."""

    @property
    def sightings(self) -> Sightings:
        slot, user = np.indices(self.cell[:-1].shape).reshape(2, -1)
        return Sightings(slot, user, self.cell[:-1].ravel())


def simulate_world(slots: int, sigma: float, skewed: bool, rng: np.random.Generator) -> Days:
    """Cells' thresholds run evenly from `sigma` to 1: were they all alike, no group would ever part."""
    if skewed:
        mobility = rng.dirichlet(np.full(CELLS, MOBILITY_CONCENTRATION), (TYPES, CELLS))
        preference = rng.permuted(np.tile(np.arange(1.0, OBJECTS + 1) ** -ZIPF, (TYPES, 1)), axis=1)
    else:
        mobility, preference = rng.random((TYPES, CELLS, CELLS)), rng.random((TYPES, OBJECTS))
    mobility /= mobility.sum(axis=2, keepdims=True)
    preference /= preference.sum(axis=1, keepdims=True)
    user_types = rng.integers(TYPES, size=USERS)
    demand = rng.uniform(0.5, 1.5, TYPES)[user_types]
    weights = rng.random((USERS, USERS)) * ~np.eye(USERS, dtype=bool)
    thresholds = np.linspace(sigma, 1, CELLS)

    mutual, onward = np.minimum(weights, weights.T), mobility.cumsum(axis=2)[..., :-1]
    cell = np.empty((slots + 1, USERS), dtype=np.int64)
    acting = np.empty((slots, USERS), dtype=np.int64)
    cell[0] = rng.integers(CELLS, size=USERS)
    for slot, here in enumerate(cell[:-1]):
        group = _components((here == here[:, None]) & (mutual >= thresholds[here]))
        sway = (weights * (group == group[:, None])).sum(axis=0) + 1e-12  # equation 3
        mean_type = np.bincount(group, sway * user_types)[group] / np.bincount(group, sway)[group]
        acting[slot] = np.rint(mean_type)  # equation 5
        cell[slot + 1] = (rng.random(USERS)[group, None] > onward[acting[slot], here]).sum(axis=1)

    asker = np.repeat(np.arange(slots * USERS), rng.poisson(demand, (slots, USERS)).ravel())
    audience = np.zeros((slots, TYPES, CELLS))
    np.add.at(audience, (np.arange(slots)[:, None], acting), mobility[acting, cell[:-1]] * demand[:, None])
    user, other = np.nonzero(weights)
    return Days(
        cell=cell,
        asker=asker,
        object=draw(preference, acting.ravel()[asker], rng),
        objects=OBJECTS,
        user_types=user_types,
        ties=Ties(USERS, user, other, weights[user, other]),
        thresholds=thresholds,
        expected=audience.transpose(0, 2, 1) @ preference,
    )


def draw(preference: Floats, rows: Ints, rng: np.random.Generator) -> Ints:
    """An object from each of these rows of probabilities."""
    objects = preference.shape[1]
    drawn = np.searchsorted(preference.cumsum(), rows + rng.random(len(rows))) - rows * objects
    return drawn.clip(0, objects - 1)


def _components(linked: np.ndarray) -> Ints:
    """The lowest user that each can reach."""
    first, second = np.nonzero(linked)
    group = np.arange(len(linked))
    while (group[first] != group[second]).any():
        np.minimum.at(group, first, group[second])
        group = group[group]
    return group
