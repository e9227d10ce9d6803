"""A school's real contacts and friendships, joined with real film tastes, as slots for the contest."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cellcache.planning.context.crowd import Floats, Ints, Sightings, Ties, gather
from cellcache_loadgen.experiments.social_context.world import OBJECTS, Days, draw
from cellcache_loadgen.places.users import read_ties
from cellcache_loadgen.traces import read_trace

SLOT_SECONDS = 300
FEWEST_FILMS = 5


@dataclass(frozen=True)
class School:
    """Each class has a cell, its room."""

    cell: Ints
    """Slots × pupils."""
    ties: Ties
    tastes: Floats
    """A row for each viewer of a trace: even over what they watched of its top films."""

    @classmethod
    def read(cls, contacts: Path, friendships: Path, views: Path) -> "School":
        rows = pl.read_csv(contacts, separator=" ", has_header=False, new_columns=["t", "i", "j", "ci", "cj"])
        names, pair = np.unique(rows.select("i", "j").to_numpy(), return_inverse=True)
        room = np.empty(len(names), dtype=np.int64)
        room[pair] = np.unique(rows.select("ci", "cj").to_numpy().astype(str), return_inverse=True)[1]
        slot = np.unique(rows["t"].to_numpy() // SLOT_SECONDS, return_inverse=True)[1]

        pupils = {str(name): number for number, name in enumerate(names)}
        named = [(pupils[a], pupils[b], w) for a, b, w in read_ties(friendships) if {a, b} <= pupils.keys()]
        return cls(_rooms(slot, pair, room), Ties(len(pupils), *np.array(named).T), _tastes(views))

    def days(self, together: bool, rng: np.random.Generator) -> Days:
        """Each pupil is a type, with one viewer's taste. `together`, friends in a room share their tastes."""
        slots, pupils = self.cell[:-1].shape
        thresholds = np.full(self.cell.max() + 1, 0.5)
        asker = np.repeat(np.arange(slots * pupils), rng.poisson(1, slots * pupils))
        chooser = asker
        if together:
            slot, user = np.divmod(np.arange(slots * pupils), pupils)
            crowd = gather(Sightings(slot, user, self.cell[:-1].ravel()), self.ties, thresholds)
            members = np.argsort(crowd.actor, kind="stable")
            place = np.searchsorted(
                crowd.influence[members].cumsum(), crowd.actor[asker] + rng.random(len(asker))
            )
            chooser = members[place.clip(max=len(members) - 1)]
        tastes = self.tastes[rng.choice(len(self.tastes), pupils, replace=len(self.tastes) < pupils)]
        objects = draw(tastes, chooser % pupils, rng)
        return Days(self.cell, asker, objects, tastes.shape[1], np.arange(pupils), self.ties, thresholds)


def _rooms(slot: Ints, pair: Ints, room: Ints) -> Ints:
    """Pupils in touch during a slot, directly or not, are in the room of their commonest class."""
    count = (slot.max() + 1) * len(room)
    first, second = (slot[:, None] * len(room) + pair).T
    touching = sparse.coo_array((np.ones(len(slot)), (first, second)), shape=(count, count))
    huddles, huddle = connected_components(touching, directed=False)
    votes = np.zeros((huddles, room.max() + 1))
    np.add.at(votes, (huddle, np.resize(room, count)), 1)
    return votes.argmax(axis=1)[huddle].reshape(-1, len(room))


def _tastes(views: Path) -> Floats:
    trace = read_trace(views)
    shape = len(trace.users), len(trace.objects)
    watched = sparse.csr_array((np.ones(len(trace)), (trace.user, trace.object)), shape)
    top = watched[:, trace.most_asked(OBJECTS)].toarray()
    top = top[np.count_nonzero(top, axis=1) >= FEWEST_FILMS]
    return top / top.sum(axis=1, keepdims=True)
