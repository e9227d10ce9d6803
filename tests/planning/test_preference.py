"""Chen et al.'s planner, against their Table 1, their equations and planted clusters."""

from collections import Counter
from math import exp
from random import Random

import numpy as np
import pytest
from scipy import sparse

from cellcache.planning import History, Options, Router, Site, make_plan
from cellcache.planning.preference import group_cells
from cellcache.planning.taste import clusters
from cellcache.planning.taste.allocation import likeness
from cellcache.planning.taste.audiences import Audiences
from cellcache.planning.taste.balancing import SLACK, split_and_merge
from cellcache.planning.taste.profiles import user_profiles
from cellcache.planning.taste.similarity import Graph, similarity_graph
from cellcache.planning.taste.spectral import modularity

TABLE_1B = [  # a row a video, a column a cell
    [0, 0, 64, 113, 98, 0, 2, 0, 0],
    [0, 3, 6, 2, 23, 0, 13, 210, 16],
    [1, 4, 13, 0, 12, 196, 3, 0, 5],
    [0, 2, 12, 5, 8, 0, 0, 0, 178],
    [0, 114, 22, 5, 22, 0, 17, 2, 16],
    [67, 3, 24, 42, 23, 1, 0, 1, 8],
    [0, 86, 24, 1, 16, 0, 3, 1, 34],
    [0, 0, 8, 5, 12, 0, 134, 0, 2],
    [84, 3, 16, 2, 10, 1, 17, 6, 10],
    [48, 5, 17, 0, 3, 1, 26, 3, 10],
]


def fans(genres, users=range(40), seed=0):
    """Each user asks six times for one genre's eight titles, and once for a hit that everybody watches."""
    random = Random(seed)
    requests = [
        (f"{genre}:{user}", key)
        for genre in genres
        for user in users
        for key in ["/hit", *(f"/{genre}/{random.randrange(8)}" for _ in range(6))]
    ]
    random.shuffle(requests)
    return requests


def cell_of(plan, genre):
    (cell,) = {cell for user, (cell, _) in plan.assignments.items() if user.startswith(f"{genre}:")}
    return cell


def test_the_papers_loads_are_split_more_evenly_than_in_the_paper():
    loads = np.array([70, 85, 199, 608, 215, 86, 223, 44, 135, 279], float)
    quotas = split_and_merge(loads, np.full(9, loads.sum() / 9))
    assert quotas.sum(axis=1) == pytest.approx(loads)
    assert quotas.sum(axis=0).min() > 175 and quotas.sum(axis=0).max() < 279
    assert np.count_nonzero(quotas, axis=1).tolist() == [1, 1, 1, 3, 1, 1, 1, 1, 1, 2]


def test_any_loads_end_near_their_targets():
    random = np.random.default_rng(0)
    for _ in range(300):
        loads = np.ceil(random.pareto(1, random.integers(1, 20)) * 100)
        shares = random.integers(1, 5, random.integers(1, 30))
        targets = shares / shares.sum() * loads.sum()
        held = random.dirichlet(np.full(len(targets), 0.2), len(loads)) * loads[:, None] * random.random()
        for quotas in (split_and_merge(loads, targets), split_and_merge(loads, targets, held)):
            assert quotas.sum(axis=1) == pytest.approx(loads)
            assert quotas.sum(axis=0) == pytest.approx(targets, rel=SLACK + 1e-9)


def test_the_papers_cells_form_the_papers_groups():
    ids = [str(cell) for cell in range(9)]
    audiences = Audiences(
        profiles={cell: {} for cell in ids},
        siblings=[["2", "3", "4"]],
        likeness=likeness(sparse.csr_array(np.array(TABLE_1B, float).T), ids),
    )
    groups = group_cells(
        audiences, [Site(id=cell, capacity=1) for cell in ids], Options(group_threshold=0.15), None
    )
    assert groups == (("0", "6"), ("1", "8"), ("2", "3", "4"), ("5",), ("7",))


@pytest.mark.parametrize(
    ("similarity", "expected"),
    [("exp", 1 - exp(-3)), ("cosine", 3 / (5**0.5 * 3**0.5)), ("timed", 1 - exp(-(0.1 / 4 + 0.1 / 1) * 3))],
)
def test_similarity_of_two_users_worked_by_hand(similarity, expected):
    # Profiles (2, 1, 0) and (1, 1, 1). They first ask for /a 4 s apart, and for /b at the same moment.
    rows = [(0, "i", "/a"), (1, "i", "/a"), (4, "j", "/a"), (9, "j", "/b"), (9, "i", "/b"), (9, "j", "/c")]
    history = History.from_rows((*row, 1, None, None, None) for row in rows)
    options = Options(similarity=similarity, cache_seconds=0.1)
    graph = similarity_graph(history, user_profiles(history), np.arange(2), options)
    assert graph.weights.toarray() == pytest.approx(np.array([[0, expected], [expected, 0]]))


def test_modularity_of_two_triangles_joined_by_an_edge():
    weights = np.kron(np.eye(2), 1 - np.eye(3))
    weights[2, 3] = weights[3, 2] = 1
    graph = Graph(sparse.csr_array(weights), np.arange(6))
    assert modularity(graph, np.repeat([0, 1], 3)) == pytest.approx(6 / 7 - 1 / 2)


@pytest.mark.parametrize("similarity", ["exp", "timed", "cosine"])
@pytest.mark.parametrize("planted", [3, 7, 12])
def test_planted_clusters_are_found_despite_a_common_hit(planted, similarity, sites, history_of):
    options = Options(similarity=similarity, cache_seconds=10)
    plan = make_plan("preference", history_of(fans(range(planted))), sites(planted), options)
    assert len(plan.clusters) == planted
    audiences = Counter((user.split(":")[0], cell) for user, (cell, _) in plan.assignments.items())
    largest = dict(audiences.most_common(planted))
    assert len({cell for _, cell in largest}) == planted and min(largest.values()) >= 38


def test_clusters_of_a_sample_extend_to_everyone(monkeypatch, sites, history_of):
    monkeypatch.setattr(clusters, "SAMPLE", 150)
    plan = make_plan("preference", history_of(fans("abcd", range(200))), sites(4))
    assert len({cell_of(plan, genre) for genre in "abcd"}) == 4


def test_cells_split_from_one_cluster_form_a_group(sites, history_of):
    requests = [
        (f"{genre}:{n}", f"/{genre}") for genre, users in (("a", 90), ("b", 30)) for n in range(users)
    ]
    plan = make_plan("preference", history_of(requests), sites(4))
    assert plan.group_of(cell_of(plan, "b")) == (cell_of(plan, "b"),)
    assert sorted(map(len, plan.groups)) == [1, 3]
    assert set(Counter(cell for cell, _ in plan.assignments.values()).values()) == {30}


def test_cells_without_an_audience_cooperate(sites, history_of):
    for requests in ([], [("ann", "/a")]):
        plan = make_plan("preference", history_of(requests), sites(6))
        assert ([len(group) for group in plan.groups], plan.rules.placement) == ([3, 3], "shared")
    alone = make_plan("preference", history_of([]), sites(6), Options(cooperate=False))
    assert (len(alone.groups), alone.rules.placement, alone.rules.policy) == (6, "whole", "lfu")


def test_segments_of_a_stream_count_as_one_title(sites, history_of):
    requests = [(f"{show}:{n}", f"/{show}/720p/{n}.ts") for show in "ab" for n in range(20)]
    plan = make_plan("preference", history_of(requests), sites(2))
    assert {cluster.top for cluster in plan.clusters} == {("/a/",), ("/b/",)}
    assert Router(plan).route("new", "/b/master.m3u8") == cell_of(plan, "b")


def test_new_user_follows_their_requests_but_moves_only_twice(sites, history_of):
    plan = make_plan("preference", history_of(fans("abcd")), sites(4))
    router = Router(plan)
    for number, genre in enumerate("abcd"):
        cells = [router.route("new", f"/{genre}/{title}") for title in range(2**number)]
        assert cells[-1] == cell_of(plan, min(genre, "c"))
    assert "/c/0" in router.explain("new").reason


def test_blind_assignment_needs_a_request_first(sites, history_of):
    plan = make_plan("preference", history_of(fans("abcd")), sites(4), Options(see_request=False))
    router = Router(plan)
    assert len({router.route(f"new-{n}", "/a/0") for n in range(50)}) == 4
    assert {router.route(f"new-{n}", "/b/0") for n in range(50)} == {cell_of(plan, "a")}


def test_explanation_gives_the_cluster_its_titles_and_the_group(sites, history_of):
    router = Router(make_plan("preference", history_of(fans("ab")), sites(2)))
    explanation = router.explain("a:0")
    assert explanation.cell == router.route("a:0", "/b/0")
    assert explanation.cell in explanation.group and "cluster of 40" in explanation.reason
    assert set(explanation.top) == {"/hit", *(f"/a/{n}" for n in range(8))}


def test_replan_moves_only_the_user_whose_taste_changed(sites, history_of):
    before = make_plan("preference", history_of(fans("abcde")), sites(5))
    later = [request for request in fans("edcba", range(10, 50), seed=1) if request[0] != "a:20"]
    later += [("a:20", f"/b/{n}") for n in range(6)]
    after = make_plan("preference", history_of(later), sites(5), Options(seed=5), before)
    assert after.moved_users == 1 and after.assignments["a:20"].cell == cell_of(before, "b")
    assert (after.version, after.groups) == (2, before.groups)


def test_new_clusters_go_to_the_cells_that_hold_their_content(sites, history_of):
    before = make_plan("preference", history_of(fans("abcde")), sites(5))
    other_users = history_of(fans("dbeca", range(100, 140), seed=1))
    after = make_plan("preference", other_users, sites(5), Options(seed=5), before)
    assert [cell_of(after, genre) for genre in "abcde"] == [cell_of(before, genre) for genre in "abcde"]


def test_a_cell_that_joins_or_leaves_moves_only_its_share(sites, history_of):
    history = history_of(fans("abcde", range(90)))
    nine = make_plan("preference", history, sites(9))
    assert 35 <= make_plan("preference", history, sites(10), previous=nine).moved_users <= 60
    assert 40 <= make_plan("preference", history, sites(8), previous=nine).moved_users <= 65
