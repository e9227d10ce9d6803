"""Hajri and Assaad's arithmetic against known answers, and the plans made with it."""

from math import dist, pi

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from cellcache.planning import History, Options, Router, Site, make_plan
from cellcache.planning.fractions.clustering import cluster_users
from cellcache.planning.fractions.optimum import hit_probability, water_fill, whole_cells
from cellcache.planning.fractions.shelves import Shelves

SIZE = 256 * 1024
FULL = Options(preload_share=1, min_clusters=1)


def fans(tastes, users=12, position=lambda taste: None):
    """Each taste has its own users, who ask for each of its three films a few times."""
    return [
        (0.0, f"{taste}-{user}", f"/{taste}/{film}", SIZE, None, position(taste), None)
        for taste in tastes
        for user in range(users)
        for film in range(3)
        for _ in range(4 - film)
    ]


def cells(count, place=lambda n: None, reach=None):
    return [Site(id=f"cell-{n}", capacity=3 * SIZE, position=place(n), range=reach) for n in range(count)]


def taste_of(plan, cell):
    (taste,) = {key.split("/")[1] for key in plan.preloads[cell]}
    return taste


@pytest.mark.parametrize(
    ("masses", "in_range", "right", "hits"),
    [
        ([0.5, 0.3, 0.2], 6, [0.4126, 0.3275, 0.2599], 0.8738),
        ([0.7, 0.2, 0.05, 0.05], 2, [0.8132, 0.1868, 0, 0], 0.6247),  # Lemma 1 alone gives -0.2532 twice
    ],
)
def test_known_fractions(masses, in_range, right, hits):
    fractions = water_fill(masses, in_range)
    assert fractions == pytest.approx(right, abs=1e-4)
    assert hit_probability(masses, fractions, in_range) == pytest.approx(hits, abs=1e-4)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.floats(0, 1), min_size=1, max_size=8), st.floats(1e-300, 1e6))
def test_no_other_sharing_beats_water_filling(masses, in_range):
    fractions = water_fill(masses, in_range)
    assert fractions.min() >= 0
    assert fractions.sum() == pytest.approx(1)
    best = hit_probability(masses, fractions, in_range)
    for other in np.random.default_rng(0).dirichlet(np.full(len(masses), 0.5), 20):
        assert hit_probability(masses, 0.9 * fractions + 0.1 * other, in_range) <= best + 1e-12
    assert whole_cells(fractions, 9).sum() == 9
    assert np.abs(whole_cells(fractions, 9) - 9 * fractions).max() < 1


def test_an_object_on_two_shelves_counts_once():
    shelves = Shelves([[0, 1], [0, 2], [3]], np.array([0.6, 0.15, 0.05, 0.2]))
    printed = water_fill(shelves.masses, 6)
    assert hit_probability(shelves.masses, printed, 6) > 1

    def miss(x):
        return np.dot([0.6, 0.15, 0.05, 0.2], np.exp(-6 * np.array([x[0] + x[1], x[0], x[1], 1 - sum(x)])))

    reference = optimize.minimize(miss, [0.3, 0.3], method="Nelder-Mead", options={"xatol": 1e-7})
    best = shelves.best_fractions(6)
    assert best[:2] == pytest.approx(reference.x, abs=1e-3)
    assert shelves.hit_probability(best, 6) == pytest.approx(1 - reference.fun)
    assert shelves.hit_probability(best, 6) > shelves.hit_probability(printed, 6) + 0.005


def test_formula_agrees_with_a_monte_carlo_of_poisson_cells():
    rng = np.random.default_rng(1)
    popularity, tops, density, radius = np.array([0.4, 0.2, 0.2, 0.1, 0.1]), [[0, 1], [0, 2], [3]], 2.0, 0.7
    shelves = Shelves(tops, popularity)
    fractions = shelves.best_fractions(density * pi * radius**2)

    trials = 40_000
    trial = np.repeat(np.arange(trials), rng.poisson(density * 4, trials))  # a user amid 2 km by 2 km
    near = np.hypot(*rng.uniform(-1, 1, (2, len(trial)))) <= radius
    holds = np.array([[film in top for film in range(5)] for top in tops])
    found = holds[rng.choice(3, len(trial), p=fractions), rng.choice(5, trials, p=popularity)[trial]]
    simulated = len(np.unique(trial[near & found])) / trials
    assert shelves.hit_probability(fractions, density * pi * radius**2) == pytest.approx(simulated, abs=0.01)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
@pytest.mark.parametrize("planted", [6, 12, 20])
def test_planted_clusters_are_found(planted, criterion):
    rng = np.random.default_rng(planted)
    tastes = 0.7 * rng.dirichlet(np.full(300, 0.05), planted) + 0.3 / 300
    truth = np.arange(400) % planted
    requests = sparse.csr_array((tastes[truth] + rng.normal(0, 2e-4, (400, 300))).clip(0))
    found = cluster_users(requests, rng, criterion, most=25)
    assert found.count == planted
    assert len(set(zip(truth, found.labels, strict=True))) == planted


def test_search_goes_past_its_range_while_the_score_falls():
    requests = sparse.csr_array(np.eye(9).repeat(30, axis=0))
    assert cluster_users(requests, np.random.default_rng(0), fewest=2, most=4).count == 9


def test_without_places_every_cluster_gets_a_cell_and_users_go_where_the_object_is():
    history = History.from_rows(fans("a", users=200) + fans("bc"))
    plan = make_plan("fractions", history, cells(3), FULL)
    assert sorted(taste_of(plan, cell) for cell in plan.preloads) == ["a", "b", "c"]

    router = Router(plan)
    assert taste_of(plan, router.route("a-0", "/a/1")) == "a"
    assert taste_of(plan, router.route("a-0", "/c/1")) == "c"
    assert router.route("a-0", "/new") == router.route("b-0", "/new") == router.route(None, "/new")
    assert router.explain("b-0").top == ("/b/0", "/b/1", "/b/2")
    assert taste_of(plan, router.explain("b-0").cell) == "b"


def test_neighbours_hold_different_clusters():
    pairs = cells(8, lambda n: (5000.0 * (n // 2), 10.0 * (n % 2)), reach=200)
    plan = make_plan("fractions", History.from_rows(fans("ab")), pairs, FULL)
    for n in range(0, 8, 2):
        assert {taste_of(plan, f"cell-{n}"), taste_of(plan, f"cell-{n + 1}")} == {"a", "b"}
    assert plan.figures["cells_in_range"] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("west", ["a", "b"])
def test_a_cluster_gets_the_cell_where_its_users_are(west):
    history = History.from_rows(fans("ab", position=lambda taste: (0.0 if taste == west else 900.0, 5.0)))
    plan = make_plan("fractions", history, cells(2, lambda n: (900.0 * n, 0.0), reach=100), FULL)
    assert taste_of(plan, "cell-0") == west


def test_a_user_goes_to_the_nearest_cell_in_range_that_has_the_object():
    rng = np.random.default_rng(2)
    sites = cells(20, lambda n: tuple(rng.uniform(0, 1000, 2)), reach=250)
    plan = make_plan("fractions", History.from_rows(fans("abcd")), sites, FULL)
    router = Router(plan)
    router.set_down(["cell-3"])
    for place in map(tuple, rng.uniform(0, 1000, (200, 2))):
        near = sorted((dist(place, site.position), site.id) for site in sites if site.id != "cell-3")
        holders = [cell for metres, cell in near if metres <= 250 and "/c/0" in plan.preloads[cell]]
        assert router.route("a-1", "/c/0", place) == (holders[0] if holders else near[0][1])


@pytest.mark.parametrize("reach", [None, 300])
def test_a_new_plan_leaves_shelves_where_they_are(reach):
    sites = cells(4, lambda n: (10.0 * n, 0.0), reach)
    first = make_plan("fractions", History.from_rows(fans("abcd")), sites, FULL)
    later = History.from_rows(fans("d", users=15) + fans("c", users=14) + fans("ba"))
    second = make_plan("fractions", later, sites, FULL, first)
    assert second.preloads == first.preloads
    assert second.moved_users == 0


def test_preloads_fit_and_leave_room_for_demand():
    rows = [
        (0.0, "u", f"/{n}", 10**8 if n == 0 else SIZE, None, None, None)
        for n in range(30)
        for _ in range(40 - n)
    ]
    plan = make_plan("fractions", History.from_rows(rows), [Site(id="only", capacity=10 * SIZE)])
    assert plan.preloads["only"] == tuple(f"/{n}" for n in range(1, 9))


def test_tiny_objects_are_charged_for_their_disk_blocks():
    rows = [(0.0, "u", f"/{n}", 10, None, None, None) for n in range(100)]
    plan = make_plan("fractions", History.from_rows(rows), [Site(id="only", capacity=10 * 4096)])
    assert len(plan.preloads["only"]) == 8
