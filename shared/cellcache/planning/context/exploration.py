"""The ε-greedy choice of what a cell holds: lines 10 to 17 of Liu et al.'s algorithm."""

import numpy as np

from cellcache.planning.history import Indices


def epsilon_after(epsilon: float, slots: int) -> float:
    """ε after some slots of learning. It falls because each object explored costs a fetch."""
    return epsilon / max(slots, 1) ** 0.5


def explore(ranking: Indices, room: int, epsilon: float, rng: np.random.Generator) -> Indices:
    """Fill `room` places, each with the next best object or, with chance ε, a random one of the rest."""
    rest = len(ranking) - room
    if rest <= 0:
        return ranking
    tries = min(rest, rng.binomial(room, epsilon))
    if not tries:
        return ranking[:room]
    return np.concatenate([ranking[: room - tries], ranking[room + rng.choice(rest, tries, replace=False)]])
