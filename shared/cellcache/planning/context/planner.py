"""One pass of Liu et al.'s algorithm: learn from the slots so far, then choose for the next."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cellcache.planning.context.crowd import Crowd, Floats, Ints, Ties, gather
from cellcache.planning.context.exploration import epsilon_after, explore
from cellcache.planning.context.kinds import STAND_IN, Kinds, find_kinds
from cellcache.planning.context.learner import Learner
from cellcache.planning.context.whereabouts import CellNames, locate, request_cells, seat_by_type
from cellcache.planning.history import UNKNOWN, History
from cellcache.planning.options import Options
from cellcache.planning.plan import TOP_SHOWN, Assignment, Cluster, Draft, Plan, Site
from cellcache.planning.preloads import Packing

STAYING = 1.1
"""An object that a cell holds is worth this much more to it, as a swap costs a fetch."""


def stock(
    bare: Draft, history: History, sites: tuple[Site, ...], options: Options, previous: Plan | None
) -> Draft:
    """Add types, preloads and assignments to a draft. There is at least one request, and one cell."""
    names = CellNames(history, sites, previous)
    cells = request_cells(history, sites, names)
    history = _with_stand_ins(history, cells)
    present = sorted((p for p in history.surroundings.presence if p.cell), key=lambda p: p.time)
    users = {name: n for n, name in enumerate(dict.fromkeys([*history.users, *(p.user for p in present)]))}
    kinds = find_kinds(history, list(users), options, previous)

    before = previous.assignments if previous else {}
    earlier = np.array([names.number(before[user].cell) if user in before else UNKNOWN for user in users])
    seats = seat_by_type(kinds.of_user, np.bincount(history.user, minlength=len(users)), sites, earlier)
    seen = locate(history, users, cells, names, seats, options)
    sightings = seen.sightings

    ties = _ties(history, users) if options.forecast == "social" else Ties(len(users))
    thresholds = _thresholds(sites, options)
    learner = Learner(kinds.of_user, kinds.numbers, len(sites), len(history.objects), options.hyper_type)
    following = sightings.find(sightings.slot + 1, sightings.user)
    next_cell = np.where(following < 0, UNKNOWN, sightings.cell[following])
    learner.observe(
        gather(sightings, ties, thresholds), next_cell, seen.asker, history.object.astype(np.int64)
    )

    crowd = gather(sightings.take(np.sort(np.delete(seen.latest, seen.gone))), ties, thresholds)
    # Most users are seen only when they ask. One who has been silent for longer counts for less.
    weight = 1 / (1 + sightings.slot[-1] - crowd.sightings.slot)
    audience = learner.audience(crowd, np.zeros(len(crowd.leader), dtype=np.int64), 1, weight)
    epsilon = epsilon_after(options.epsilon, len(np.unique(sightings.slot)))

    standing = sightings.cell[seen.latest]
    sizes = np.bincount(crowd.actor)
    return bare.model_copy(
        update={
            "preloads": _preloads(history, sites, options, previous, learner, audience, epsilon),
            "assignments": {
                user: Assignment(sites[cell].id, kind)
                for user, cell, kind in zip(users, standing.tolist(), kinds.of_user.tolist(), strict=True)
                if not user.startswith(STAND_IN)
            },
            "clusters": _clusters(history, kinds, standing, sites),
            "user_state": _user_state(list(users), kinds, crowd),
            "state": {"aliases": names.aliases},
            "figures": {
                "hyper_users": float(np.count_nonzero(sizes > 1)),
                "users_in_groups": float(sizes[sizes > 1].sum()),
                "epsilon": epsilon,
            },
        }
    )


def _with_stand_ins(history: History, cells: Ints) -> History:
    """Requests that name no user count as those of one user for each cell."""
    nameless = history.user == UNKNOWN
    places, place = np.unique(cells[nameless], return_inverse=True)
    user = history.user.copy()
    user[nameless] = len(history.users) + place
    return replace(history, user=user, users=[*history.users, *(f"{STAND_IN}{cell}" for cell in places)])


def _ties(history: History, users: Mapping[str, int]) -> Ties:
    known = [
        (users[user], users[other], weight)
        for user, other, weight in history.surroundings.ties
        if user in users and other in users
    ]
    return Ties(len(users), *np.array(known).reshape(-1, 3).T)


def _thresholds(sites: tuple[Site, ...], options: Options) -> Floats:
    pairs = (options.cell_tie_thresholds or "").replace(" ", "").split(",")
    own = {cell: float(value) for cell, _, value in (pair.partition("=") for pair in pairs if pair)}
    return np.array([own.get(site.id, options.tie_threshold) for site in sites])


def _values(learner: Learner, audience: sparse.csr_array, options: Options) -> Iterator[Floats]:
    """Each cell's values in turn: together they could fill gigabytes."""
    popularity = learner.popularity()
    rng = np.random.default_rng(options.seed)
    for start in range(0, audience.shape[0], 16):
        for values in learner.values(audience[start : start + 16]):
            if options.forecast == "random":
                yield rng.random(len(values))
            else:
                yield values if values.any() and options.forecast != "mpc" else popularity.copy()


def _preloads(
    history: History,
    sites: tuple[Site, ...],
    options: Options,
    previous: Plan | None,
    learner: Learner,
    audience: sparse.csr_array,
    epsilon: float,
) -> dict[str, tuple[str, ...]]:
    packing = Packing(history, len(sites), options.preload_share)
    rng = np.random.default_rng([options.seed, len(history)])
    numbers = {key: number for number, key in enumerate(history.objects)} if previous else {}
    preloads = {}
    for site, values in zip(sites, _values(learner, audience, options), strict=True):
        if previous:
            values[[numbers[key] for key in previous.preloads.get(site.id, ()) if key in numbers]] *= STAYING
        ranking = packing.rank(values)
        chosen = packing.fit(ranking, site.capacity)
        if options.forecast in ("social", "pmac"):
            ranking = np.concatenate([chosen, ranking[~np.isin(ranking, chosen)]])
            chosen = packing.fit(explore(ranking, len(chosen), epsilon, rng), site.capacity)
        preloads[site.id] = tuple(history.objects[number] for number in chosen.tolist())
    return preloads


def _clusters(history: History, kinds: Kinds, standing: Ints, sites: tuple[Site, ...]) -> tuple[Cluster, ...]:
    """One for each type, with the cells that its users stand in."""
    count = len(kinds.numbers)
    asked = sparse.csr_array(
        (np.ones(len(history)), (kinds.of_user[history.user], history.object)),
        shape=(count, len(history.objects)),
    )
    stand = sparse.csr_array((np.ones(len(standing)), (kinds.of_user, standing)), shape=(count, len(sites)))
    clusters = []
    for kind in range(count):
        objects, users = asked[[kind]], stand[[kind]]
        top = objects.indices[np.argsort(-objects.data, kind="stable")[:TOP_SHOWN]]
        clusters.append(
            Cluster(
                users=int(users.sum()),
                requests=int(objects.sum()),
                top=tuple(history.objects[number] for number in top.tolist()),
                cells=tuple(sites[cell].id for cell in users.indices.tolist()),
            )
        )
    return tuple(clusters)


def _user_state(users: list[str], kinds: Kinds, crowd: Crowd) -> dict[str, dict[str, Any]]:
    """What `explain` tells of a user. It names no other user, so that each can be erased alone."""
    state: dict[str, dict[str, Any]] = {
        user: {"type": kinds.names[kind]}
        for user, kind in zip(users, kinds.of_user.tolist(), strict=True)
        if kind < len(kinds.names) and not user.startswith(STAND_IN)
    }
    sizes = np.bincount(crowd.actor)[crowd.actor]
    for row in np.flatnonzero(sizes > 1).tolist():
        facts = state.setdefault(users[crowd.sightings.user[row]], {})
        facts.update(group=int(sizes[row]), influence=round(float(crowd.influence[row]), 4))
    return state
