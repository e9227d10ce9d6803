"""Liu et al.'s hyper users and learner against answers worked by hand, and the plans made with them."""

from dataclasses import replace

import numpy as np
import pytest

from cellcache.planning import History, Options, Router, Site, Surroundings, make_plan
from cellcache.planning.context.crowd import Crowd, Sightings, Ties, gather
from cellcache.planning.context.exploration import epsilon_after, explore
from cellcache.planning.context.learner import Learner
from cellcache.planning.surroundings import Presence, Tie

SIZE, SLOT = 256 * 1024, 100
GREEDY = Options(preload_share=1, epsilon=0, slot_seconds=SLOT)
SITES = [Site(id=name, capacity=SIZE) for name in ("east", "west")]

# Users 0 and 1, and 1 and 2, are tied both ways. 0 and 2 are not, and 3's tie to 0 is not returned.
W = {(0, 1): 0.9, (1, 0): 0.6, (1, 2): 0.7, (2, 1): 0.8, (0, 2): 0.2, (2, 0): 0.3, (3, 0): 1.0}
TIES = Ties(4, *np.transpose(list(W)), list(W.values()))


def standing(*cells):
    return Sightings(np.zeros(len(cells), dtype=np.int64), np.arange(len(cells)), np.array(cells))


def asks(slot, user, key, cell=None, kind=None, position=None):
    return float(slot * SLOT), user, key, SIZE, cell, position, kind


def planned(rows, options=GREEDY, sites=SITES, previous=None, **surroundings):
    history = replace(History.from_rows(rows), surroundings=Surroundings(**surroundings))
    return make_plan("context", history, sites, options, previous)


def test_a_hyper_user_worked_by_hand():
    crowd = gather(standing(0, 0, 0, 0), TIES, np.array([0.5]))
    assert crowd.actor.tolist() == [0, 0, 0, 1]
    # Equation 3: 0.6 + 0.3, 0.9 + 0.8 and 0.2 + 0.7, which sum to 3.5.
    assert crowd.influence == pytest.approx([0.9 / 3.5, 1.7 / 3.5, 0.9 / 3.5, 1])

    # Equation 5: (0.9 × 1 + 1.7 × 2 + 0.9 × 8) ÷ 3.5 = 3.29, so type 3, which no member has.
    types, numbers = np.array([1, 2, 8, 5]), np.arange(10.0)
    nearest = Learner(types, numbers, 1, 1, "nearest")
    assert nearest.actor_types(crowd).toarray().argmax(axis=1).tolist() == [3, 5]
    mixed = Learner(types, numbers, 1, 1, "mix").actor_types(crowd).toarray()
    assert mixed[0, [1, 2, 8]] == pytest.approx(crowd.influence[:3])

    # Equation 6: the members make 1, 2 and 4 requests a slot, so together 7.
    asker = np.repeat(np.arange(4), [1, 2, 4, 3])
    nearest.observe(crowd, np.zeros(4, dtype=np.int64), asker, np.zeros(10, dtype=np.int64))
    audience = nearest.audience(crowd, np.zeros(2, dtype=np.int64), 1).toarray()
    assert audience[0].tolist() == [0, 0, 0, 7, 0, 3, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("cells", "thresholds", "actors"),
    [
        ((0, 0, 0, 0), [0.7, 0], [0, 1, 1, 2]),
        ((0, 0, 0, 0), [0.71, 0], [0, 1, 2, 3]),
        ((1, 0, 1, 1), [0.9, 0.5], [0, 1, 2, 3]),
        ((1, 0, 1, 1), [0.9, 0.0], [0, 1, 0, 2]),
    ],
)
def test_a_group_needs_one_cell_and_ties_both_ways_at_its_threshold(cells, thresholds, actors):
    assert gather(standing(*cells), TIES, np.array(thresholds)).actor.tolist() == actors


def test_learning_finds_the_true_means_and_equation_8():
    rng = np.random.default_rng(0)
    moves = np.array([[[0.2, 0.8], [0.5, 0.5]], [[0.9, 0.1], [0.3, 0.7]]])
    tastes, demand = np.array([[0.7, 0.2, 0.1], [0.1, 0.1, 0.8]]), np.array([1.0, 3.0])
    learner = Learner(np.array([0, 1]), np.arange(2.0), cells=2, objects=3)
    for _ in range(4):
        slot, user = np.divmod(np.arange(10_000), 2)
        cell = rng.integers(2, size=len(user))
        asker = np.repeat(np.arange(len(user)), rng.poisson(demand[user]))
        objects = (rng.random(len(asker))[:, None] > tastes.cumsum(axis=1)[user[asker], :2]).sum(axis=1)
        next_cell = (rng.random(len(user)) < moves[user, cell, 1]).astype(np.int64)
        learner.observe(Crowd.of_loners(Sightings(slot, user, cell)), next_cell, asker, objects)

    assert learner.mobility().toarray() == pytest.approx(moves.reshape(4, 2), abs=0.02)
    assert learner.demand() == pytest.approx(demand, abs=0.05)
    values = learner.values(learner.audience(Crowd.of_loners(standing(0, 1)), np.zeros(2, dtype=np.int64), 1))
    true = np.outer(moves[0, 0], tastes[0]) * demand[0] + np.outer(moves[1, 1], tastes[1]) * demand[1]
    assert values == pytest.approx(true, abs=0.04)


def test_exploration_swaps_the_least_valued_places_and_dies_away():
    rng = np.random.default_rng(0)
    chosen = np.array([explore(np.arange(200), 40, 0.1, rng) for _ in range(500)])
    assert (chosen >= 40).mean() == pytest.approx(0.1, abs=0.01)
    assert (chosen[:, :25] == np.arange(25)).all()
    assert all(len(set(row)) == 40 for row in chosen)
    assert epsilon_after(0.1, 10_000) == pytest.approx(0.001)


def test_a_cell_preloads_for_those_about_to_arrive():
    """Commuters and walkers swap cells every slot. At the end the commuters are in the east."""
    rows = [
        asks(slot, user, key, SITES[(slot + start) % 2].id, kind)
        for slot in range(41)
        for user, key, start, kind in [("ann", "/news", 0, "commuter"), ("bob", "/music", 1, "walker")]
    ]
    plan = planned(rows)
    assert plan.preloads == {"west": ("/news",), "east": ("/music",)}
    assert Router(plan).route("ann", "/news") == "east"
    assert Router(plan).route("ann", "/news", at="west") == "west"
    assert plan.replan_seconds == SLOT


def friends_meet(**options):
    """Ann watches most, but in company Cat decides. They have been apart, and now meet in the east."""
    rows = [asks(slot, "ann", "/news", "east") for slot in range(60) for _ in range(3)]
    rows += [asks(slot, "cat", "/opera", "west") for slot in range(60) for _ in range(2)]
    rows += [asks(slot, "cat", "/opera", "east") for slot in range(-200, -190)]
    return planned(
        rows,
        GREEDY.model_copy(update=options),
        types={"ann": "young", "cat": "old"},
        ties=[Tie("ann", "cat", 1.0), Tie("cat", "ann", 0.5)],
        presence=[Presence(60.0 * SLOT, "ann", "east"), Presence(60.0 * SLOT, "cat", "east")],
    )


def test_ties_change_what_a_cell_holds():
    plan = friends_meet()
    assert plan.preloads["east"] == ("/opera",)
    assert plan.figures["hyper_users"] == 1
    reason = Router(plan).explain("cat").reason
    assert "group of 2, with 67% of the influence" in reason
    assert "old" in reason
    assert '"cat"' not in plan.without("cat").model_dump_json()


@pytest.mark.parametrize(
    "options",
    [{"forecast": "pmac"}, {"forecast": "mpc"}, {"tie_threshold": 0.6}, {"cell_tie_thresholds": "east=0.9"}],
)
def test_blind_to_the_group_the_cell_holds_the_other_film(options):
    assert friends_meet(**options).preloads["east"] == ("/news",)


def test_a_user_who_has_left_is_not_preloaded_for():
    rows = [asks(slot, "ann", "/news", "east", "a") for slot in range(50) for _ in range(3)]
    rows += [asks(slot, "bob", "/music", "east", "b") for slot in range(50)]
    assert planned(rows).preloads["east"] == ("/news",)
    assert planned(rows, presence=[Presence(50.0 * SLOT, "ann", None)]).preloads["east"] == ("/music",)


def test_a_newcomer_is_preloaded_for_by_type():
    rows = [asks(slot, "ann", "/news", "east") for slot in range(50) for _ in range(3)]
    rows += [asks(slot, "bob", "/music", "east") for slot in range(50)]
    plan = planned(rows, types={"bob": "fan", "new": "fan"}, presence=[Presence(50.0 * SLOT, "new", "west")])
    assert plan.preloads["west"] == ("/music",)
    assert Router(plan).route("new", "/music") == "west"


def test_positions_stand_in_for_cells():
    sites = [
        Site(id=name, capacity=SIZE, position=(x, 0), range=60) for name, x in (("west", 0), ("east", 100))
    ]
    rows = [
        asks(slot, None, key, position=(x, 0)) for slot in range(50) for key, x in (("/w", 9), ("/e", 70))
    ]
    plan = planned(rows, sites=sites)
    assert plan.preloads == {"west": ("/w",), "east": ("/e",)}
    assert Router(plan).route("ann", "/w", (90, 0), at="west") == "east"


def test_a_traces_own_names_for_cells_are_dealt_among_ours():
    rows = [asks(slot, user, f"/{user}", f"mast {user}", user) for slot in range(50) for user in "ab"]
    plan = planned(rows)
    for user in "ab":
        assert plan.preloads[Router(plan).route("anyone", "/x", at=f"mast {user}")] == (f"/{user}",)


def test_with_no_cells_or_types_like_users_share_a_cell():
    rows = [asks(slot, f"{taste}{n}", f"/{taste}") for slot in range(9) for n in range(6) for taste in "ab"]
    plan = planned(rows)
    router = Router(plan)
    for taste in "ab":
        (cell,) = {router.route(f"{taste}{n}", "/x") for n in range(6)}
        assert plan.preloads[cell] == (f"/{taste}",)
    assert planned(rows[::-1], previous=plan).moved_users == 0
