"""Runs each caching scheme through the same slots, and counts what it offloads and what it preloads."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cellcache.planning import Options
from cellcache.planning.context.crowd import Crowd, Floats, Ints, gather
from cellcache.planning.context.exploration import epsilon_after, explore
from cellcache.planning.context.learner import HyperType, Learner
from cellcache_loadgen.experiments.social_context.world import Days

EPSILON = Options().epsilon


@dataclass(frozen=True)
class Score:
    """How one scheme did."""

    hits: Floats
    """In each slot."""
    requests: Floats
    """In each slot."""
    preloads: int
    """Objects fetched to change what cells hold."""
    by_capacity: Floats
    """The share offloaded with 0, 1, 2 … objects a cell, had the scheme never explored."""

    @property
    def offloaded(self) -> float:
        """The paper's ratio, which counts no preload."""
        return float(self.hits.sum() / self.requests.sum())

    @property
    def net(self) -> float:
        """The backhaul saved once preloads are paid for."""
        return self.offloaded - self.preloads / float(self.requests.sum())


def contest(
    days: Days, room: int, learners: dict[str, HyperType | None], rng: np.random.Generator
) -> dict[str, Score]:
    """Score the baselines and these learners. One with no kind of hyper user is blind to groups."""
    sightings = days.sightings
    grouped, alone = gather(sightings, days.ties, days.thresholds), Crowd.of_loners(sightings)
    slots, cells = len(days.cell) - 1, len(days.thresholds)
    scores = {} if days.expected is None else {"Oracle": _score(days, days.expected, room, 0, rng)}
    for name, hyper_type in learners.items():
        values = _learn(days, grouped if hyper_type else alone, hyper_type or "nearest")
        scores[name] = _score(days, values, room, EPSILON, rng)

    asked = np.zeros((slots + 1, days.objects))
    np.add.at(asked, (sightings.slot[days.asker] + 1, days.object), 1)
    scores["MPC"] = _score(days, asked.cumsum(axis=0)[:-1, None], room, 0, rng)
    scores["Random"] = _score(days, rng.random((1, cells, days.objects)), room, 0, rng)
    return scores


def _learn(days: Days, crowd: Crowd, hyper_type: HyperType) -> Floats:
    """Slots × cells × objects: each slot's values, from what was learned before it."""
    users, cells = days.cell.shape[1], len(days.thresholds)
    numbers = np.arange(days.user_types.max() + 1.0)
    learner = Learner(days.user_types, numbers, cells, days.objects, hyper_type)
    values = []
    for start, stop in _lessons(len(days.cell) - 1):
        part = _part(crowd, start * users, stop * users)
        audience = learner.audience(part, part.sightings.slot[part.leader] - start, stop - start)
        values.append(learner.values(audience).reshape(stop - start, cells, -1))
        asked = slice(*np.searchsorted(days.asker, [start * users, stop * users]))
        next_cell = days.cell[start + 1 : stop + 1].ravel()
        learner.observe(part, next_cell, days.asker[asked] - start * users, days.object[asked])
    return np.concatenate(values)


def _lessons(slots: int) -> Iterator[tuple[int, int]]:
    """The means are renewed whenever the slots seen have grown by a tenth: more often changes little."""
    start = 0
    while start < slots:
        yield start, (start := min(slots, start + 1 + start // 10))


def _part(crowd: Crowd, start: int, stop: int) -> Crowd:
    _, leader, actor = np.unique(crowd.actor[start:stop], return_index=True, return_inverse=True)
    return Crowd(crowd.sightings.take(slice(start, stop)), actor, crowd.influence[start:stop], leader)


def _score(days: Days, values: Floats, room: int, epsilon: float, rng: np.random.Generator) -> Score:
    slots, users = days.cell[1:].shape
    shape = slots, len(days.thresholds), days.objects
    order = np.argsort(-values, axis=2)
    rank: Ints = np.empty_like(order)
    np.put_along_axis(rank, order, np.arange(days.objects), axis=2)
    rank = np.broadcast_to(rank, shape)
    held = rank < room
    for slot, cell in np.ndindex(shape[:2]) if epsilon else ():
        held[slot, cell] = False
        held[slot, cell, explore(order[slot, cell], room, epsilon_after(epsilon, slot), rng)] = True

    asked = days.asker // users, days.cell[1:].ravel()[days.asker], days.object
    return Score(
        hits=np.bincount(asked[0], held[asked], slots).astype(float),
        requests=np.bincount(asked[0], minlength=slots).astype(float),
        preloads=int(held[0].sum() + (held[1:] & ~held[:-1]).sum()),
        by_capacity=np.bincount(rank[asked] + 1, minlength=days.objects + 1).cumsum() / len(days.object),
    )
