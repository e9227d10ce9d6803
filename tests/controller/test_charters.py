"""What cells are told when groups change, and what a planned title stands for."""

from cellcache.messages import Heartbeat, Orders, Request, Rules
from cellcache.planning import History, Options, Plan, Site
from cellcache_services.controller.charters import draw_charters
from cellcache_services.controller.issued import FORMER_SECONDS, IssuedPlan, expand_preloads, former_groups
from cellcache_services.controller.orders import DueOrders
from cellcache_services.controller.roster import Cell, Moment


def plan_of(*groups, **more):
    sites = [Site(id=cell, capacity=1) for group in groups for cell in group]
    groups = [tuple(group) for group in groups]
    return Plan(
        version=1, strategy="random", options=Options(), rules=Rules(), sites=sites, groups=groups, **more
    )


def issue(*groups, after=None, holding="abcde", now=0):
    plan = plan_of(*groups)
    former = former_groups(plan, after, holding, now) if after else []
    return IssuedPlan(plan=plan, made=now, seconds=0, former=former)


def told(issued, part, draining=""):
    url = "http://127.0.0.1"
    beats = [Heartbeat(id=name, boot="1", public_url=url, peer_url=url, capacity=1) for name in "abcde"]
    cells = {beat.id: Cell(beat, Moment(0, 0), draining=beat.id in draining) for beat in beats}
    drawn = draw_charters(issued, cells, None)
    charters = {
        name: Orders.model_validate_json(DueOrders(drawn[name], [], 1).json()).charter for name in drawn
    }
    return {name: "".join(member.id for member in getattr(one, part)) for name, one in charters.items()}


def test_a_changed_group_and_its_newcomer_learn_where_blocks_lay():
    second = issue("abe", "cd", after=issue("ab", "cd"))
    assert told(second, "former") == {"a": "ab", "b": "ab", "e": "ab", "c": "", "d": ""}


def test_the_former_group_outlasts_replans_for_a_day():
    second = issue("abc", after=issue("ab"))
    third = issue("abc", after=second, now=600)
    assert told(third, "former")["a"] == "ab"
    assert told(issue("abc", after=third, now=FORMER_SECONDS + 1), "former")["a"] == ""


def test_a_group_that_held_nothing_is_not_remembered():
    assert told(issue("abc", after=issue("ab"), holding=""), "former")["a"] == ""


def test_a_draining_cell_stays_with_its_peers():
    second = issue("ab", "cd", after=issue("ab", "cde"))
    assert told(second, "group", draining="e") == {"a": "ab", "b": "ab", "c": "cde", "d": "cde", "e": "cde"}


def test_a_planned_title_stands_for_its_known_segments():
    keys = ["/match/index.m3u8", "/match/720p/1.ts", "/film.mp4", "/other/1.ts", "/match/720p/2.ts"]
    history = History.from_requests([Request(time=0, object=key) for key in keys])
    plan = plan_of("a", preloads={"a": ("/film.mp4", "/match/")})
    assert expand_preloads(plan, history) == {
        "a": ["/film.mp4", "/match/index.m3u8", "/match/720p/1.ts", "/match/720p/2.ts"]
    }


def test_no_cell_is_told_to_place_in_runs_until_all_can():
    issued = issue("ab")
    issued.plan = issued.plan.model_copy(update={"rules": Rules(placement="runs")})
    released = {"boot": "1", "public_url": "http://a", "peer_url": "http://a", "capacity": 1}
    upgraded = released | {"placements": ["pooled", "runs"]}

    def placements(**said):
        cells = {name: Cell(Heartbeat(id=name, **each), Moment(0, 0)) for name, each in said.items()}
        return {one.fields()["rules"]["placement"] for one in draw_charters(issued, cells, None).values()}

    assert placements(a=upgraded, b=released) == {"pooled"}
    assert placements(a=upgraded, b=upgraded) == {"runs"}
