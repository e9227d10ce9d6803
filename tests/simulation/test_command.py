"""`cellcache simulate`."""

import pytest

from cellcache.errors import CellcacheError
from cellcache.planning import Options
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import generate, read_trace


@pytest.fixture
def trace(tmp_path):
    rows = [f"{second},ann,{name},{size}" for second, (name, size) in enumerate([("a", 100), ("b", 900)] * 5)]
    (tmp_path / "day.csv").write_text("\n".join(["time,user,object,size", *rows]))
    return "day.csv"


@pytest.mark.parametrize(("capacity", "gdr"), [("1", 1.0), ("2", 0.2), ("999B", 1.0), ("1KB", 0.2)])
def test_a_bare_capacity_counts_objects_and_one_with_a_unit_bytes(tmp_path, trace, capacity, gdr):
    scenario = Scenario(cells=1, strategy="hash", train=0, capacity=Capacity.parse(capacity))
    assert simulate(read_trace(tmp_path / trace), scenario).gdr == gdr


def test_the_flags_reach_the_simulator(cellcache, trace):
    flags = ["--cells", 1, "--strategy", "hash", "--train", 0, "--capacity", "1KB", "--json"]
    result = cellcache("simulate", trace, *flags).json()
    assert (result["requests"], result["gdr"], result["peer_bytes"]) == (10, 0.2, 0)


def test_the_table_shows_all_three_costs(cellcache, trace):
    shown = cellcache("simulate", trace, "--strategy", "hash").stdout
    assert all(cost in shown for cost in ("Backhaul", "Peer traffic", "Busiest cell"))


def test_a_bad_capacity_is_refused_in_one_line(cellcache, trace):
    assert "--capacity" in cellcache("simulate", trace, "--capacity", "1.5").refusal()


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"capacity": Capacity(0)}, "--capacity"),
        ({"cells": 0}, "--cells"),
        ({"train": 1}, "--train"),
        ({"replan_seconds": float("nan")}, "--replan"),
        ({"fail_at": 2}, "--fail-at"),
        ({"fail_at": 0.5, "cells": 1}, "no cell"),
        ({"fail_at": 0.5, "fail_cell": "attic"}, "attic"),
        ({"strategy": "magic"}, "magic"),
        ({"options": Options(policy="magic")}, "magic"),
    ],
)
def test_a_scenario_that_cannot_run_names_the_cause(settings, named):
    with pytest.raises(CellcacheError, match=named):
        simulate(generate(requests=10), Scenario(**{"capacity": Capacity(5, objects=True), **settings}))
