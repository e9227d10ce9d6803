"""Which cells count as alive, with the clock in the test's hand."""

import pytest

from cellcache.messages import Counters, Heartbeat
from cellcache_services.controller.errors import Conflict
from cellcache_services.controller.reachability import Reachability
from cellcache_services.controller.roster import Moment, Roster


def at(seconds):
    return Moment(1000 + seconds, seconds)


def beat(cell="a", boot="1", requests=0, **more):
    url = f"http://127.0.0.1/{cell}"
    counters = Counters(requests=requests)
    return Heartbeat(id=cell, boot=boot, public_url=url, peer_url=url, capacity=1, counters=counters, **more)


def sweep(roster, start, stop):
    for quarter in range(start * 4, stop * 4 + 1):
        roster.sweep(at(quarter / 4))


@pytest.mark.parametrize("last", [0, 0.1, 0.24])
def test_a_cell_may_miss_two_heartbeats_but_not_three(last):
    roster = Roster(1, at(0))
    roster.hear(beat(), at(last))
    sweep(roster, 0, 2)
    roster.sweep(at(2.5))
    assert roster.serves("a")
    roster.sweep(at(2.75))
    roster.sweep(at(3))
    assert not roster.serves("a")
    assert [site.id for site in roster.sites()] == ["a"]


def test_a_controller_that_stood_still_blames_no_cell():
    roster = Roster(1, at(0))
    roster.hear(beat(), at(0))
    sweep(roster, 5000, 5002)
    assert roster.serves("a")
    sweep(roster, 5002, 5003)
    assert not roster.serves("a")


def test_time_in_which_all_cells_were_silent_counts_against_none():
    roster = Roster(1, at(0))
    roster.hear(beat("a"), at(0))
    roster.hear(beat("b"), at(0))
    sweep(roster, 0, 20)
    for second in range(20, 30):
        assert roster.to_retire(10, at(second)) == []
        roster.hear(beat("a"), at(second))
        sweep(roster, second, second + 1)
    assert roster.to_retire(10, at(31)) == ["b"]


def test_totals_never_fall():
    roster = Roster(1, at(0))
    roster.hear(beat(requests=10), at(0))
    roster.hear(beat(requests=7), at(0))  # overtaken on its way
    assert roster.totals()["requests"] == 10
    roster.hear(beat(boot="2", requests=3), at(1))
    assert roster.totals()["requests"] == 13

    restarted = Roster(1, at(2))
    restarted.merge(roster.take_unsaved(), at(2), from_replicas=False)
    restarted.hear(beat(boot="2", requests=4), at(2))
    assert restarted.totals()["requests"] == 14


def test_two_cells_with_one_id_are_noticed():
    roster = Roster(1, at(0))
    roster.hear(beat(boot="1"), at(0))
    roster.hear(beat(boot="2"), at(0))
    with pytest.raises(Conflict, match="its own --id"):
        roster.hear(beat(boot="1"), at(1))


def test_a_replica_with_a_slow_clock_still_vouches_for_its_cells():
    here, there = Roster(1, at(0)), Roster(1, at(0))
    for second in range(6):
        there.hear(beat(), Moment(second, second))
        here.merge(there.take_unsaved(), at(second), from_replicas=True)
    sweep(here, 0, 6)
    assert here.serves("a")
    sweep(here, 6, 8)
    assert not here.serves("a")


def test_a_cell_that_is_stopping_gets_no_viewers_until_it_starts_again():
    roster = Roster(1, at(0))
    roster.hear(beat(stopping=True), at(0))
    roster.hear(beat(), at(0))  # overtaken on its way
    assert not roster.serves("a")
    assert [site.id for site in roster.sites()] == ["a"]
    roster.hear(beat(boot="2"), at(1))
    assert roster.serves("a")


@pytest.mark.parametrize(
    ("reached_before", "reached_now", "named_by_a", "serving"),
    [
        ("abc", "ab", "", "ab"),  # a firewall went up
        ("ab", "ab", "c", "ab"),  # or was always there
        ("", "", "c", "ab"),  # and the controller stands outside
        ("abc", "abc", "c", "abc"),  # the fault is between two cells
        ("ab", "ab", "", "abc"),  # only the controller has no way to it
        ("abc", "", "", "abc"),  # the controller can no longer call out
    ],
)
def test_a_cell_is_judged_by_who_can_call_it(reached_before, reached_now, named_by_a, serving):
    roster = Roster(1, at(0))
    reachability = Reachability(roster)

    def call(reached):
        for cell in reachability.due():
            reachability.record(cell, cell.id in reached)
        reachability.judge()
        return "".join(filter(roster.serves, "abc"))

    for name in "abc":
        roster.hear(beat(name), at(0))
    assert call(reached_before) == "abc"
    roster.hear(beat("a", silent_peers=list(named_by_a)), at(1))
    call(reached_now)
    assert call(reached_now) == serving
    assert call("abc") == "abc"
