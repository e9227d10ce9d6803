"""Learns each type's mobility, preference and demand as sample means, and values objects by them."""

from typing import Literal

import numpy as np
from scipy import sparse

from cellcache.planning.context.crowd import Crowd, Floats, Ints

HyperType = Literal["mix", "nearest"]

PRIOR_REQUESTS = 20
"""A type starts as if it had made this many requests, spread like everyone's."""


class Learner:
    """The paper's P, Q and D. Observations add up, whether they come a slot at a time or all at once."""

    def __init__(
        self, user_types: Ints, type_numbers: Floats, cells: int, objects: int, hyper_type: HyperType = "mix"
    ) -> None:
        """`type_numbers` ascend. Equation 5 averages them, and `user_types` index them."""
        self._user_types, self._numbers, self._hyper_type = user_types, type_numbers, hyper_type
        self._types, self._cells = len(type_numbers), cells
        self._moves = sparse.csr_array((self._types * cells, cells))
        self._requests = sparse.csr_array((self._types, objects))
        self._asked = np.zeros(self._types)
        self._seen = np.zeros(self._types)

    def observe(self, crowd: Crowd, next_cell: Ints, asker: Ints, objects: Ints) -> None:
        """Learn from a crowd.

        `next_cell` is where each sighting's user stood a slot later, or -1 if that is unknown. Request i
        asked for `objects[i]` and came from sighting `asker[i]`.
        """
        types, actors = self.actor_types(crowd), len(crowd.leader)
        own_type = self._user_types[crowd.sightings.user]
        self._seen += np.bincount(own_type, minlength=self._types)
        self._asked += np.bincount(own_type[asker], minlength=self._types)
        asked = _matrix(np.ones(len(asker)), crowd.actor[asker], objects, actors, self._requests.shape[1])
        self._requests += types.T @ asked

        known = next_cell >= 0
        movers = crowd.actor[known]
        moved = _matrix(1 / np.bincount(crowd.actor)[movers], movers, next_cell[known], actors, self._cells)
        self._moves += self._by_cell(types, crowd).T @ moved

    def actor_types(self, crowd: Crowd) -> sparse.csr_array:
        """Actors × types: a hyper user's members by influence, or the one type nearest their mean."""
        own_type, actors = self._user_types[crowd.sightings.user], len(crowd.leader)
        if self._hyper_type == "mix":
            return _matrix(crowd.influence, crowd.actor, own_type, actors, self._types)
        mean = np.bincount(crowd.actor, crowd.influence * self._numbers[own_type], actors)
        nearest = np.searchsorted((self._numbers[:-1] + self._numbers[1:]) / 2 + 1e-9, mean)
        return _matrix(np.ones(actors), np.arange(actors), nearest, actors, self._types)

    def mobility(self) -> sparse.csr_array:
        """P, with a row for each (type, cell). One stay is assumed, so a type never seen there stays."""
        rows = np.arange(self._types * self._cells)
        moves = self._moves + _matrix(np.ones(len(rows)), rows, rows % self._cells, len(rows), self._cells)
        return sparse.diags_array(1 / moves.sum(axis=1)) @ moves

    def demand(self) -> Floats:
        """D, in requests a slot. A type never seen is taken to be average."""
        average = max(self._asked.sum(), 1) / max(self._seen.sum(), 1)
        return np.divide(self._asked, self._seen, out=np.full(self._types, average), where=self._seen > 0)

    def popularity(self) -> Floats:
        """Each object's share of all requests."""
        counts = self._requests.sum(axis=0)
        return counts / max(counts.sum(), 1)

    def audience(self, crowd: Crowd, row: Ints, rows: int, weight: Floats | float = 1.0) -> sparse.csr_array:
        """The requests that each type is expected to make in each cell in the next slot.

        `row` puts each actor in one of `rows` separate forecasts, and the answer has the row
        `row * cells + cell`. `weight` is the chance that each sighting still holds.
        """
        types = self.actor_types(crowd)
        own = self.demand()[self._user_types[crowd.sightings.user]]
        demand = np.bincount(crowd.actor, own * weight, len(crowd.leader))  # equation 6
        # Actors who move alike are summed before P spreads them, or each would fill a row over all cells.
        actor, kind = (entries := types.tocoo()).coords
        column = row[actor] * self._types + kind
        asking = _matrix(entries.data * demand[actor], actor, column, len(demand), rows * self._types)
        arriving = (self.mobility().T @ (self._by_cell(types, crowd).T @ asking)).tocoo()
        cell, (forecast, kind) = arriving.coords[0], np.divmod(arriving.coords[1], self._types)
        return _matrix(arriving.data, forecast * self._cells + cell, kind, rows * self._cells, self._types)

    def values(self, audience: sparse.csr_array) -> Floats:
        """Equation 8: the requests expected for each object, for each row of an audience."""
        shares = audience @ sparse.diags_array(1 / (self._requests.sum(axis=1) + PRIOR_REQUESTS))
        prior = np.outer(PRIOR_REQUESTS * shares.sum(axis=1), self.popularity())
        return (shares @ self._requests).toarray() + prior

    def _by_cell(self, types: sparse.csr_array, crowd: Crowd) -> sparse.csr_array:
        """Actors × the rows of P that they move by."""
        actor, kind = (entries := types.tocoo()).coords
        column = kind.astype(np.int64) * self._cells + crowd.sightings.cell[crowd.leader[actor]]
        return _matrix(entries.data, actor, column, types.shape[0], self._types * self._cells)


def _matrix(values: Floats, row: Ints, column: Ints, rows: int, columns: int) -> sparse.csr_array:
    return sparse.csr_array((values, (row, column)), shape=(rows, columns))
