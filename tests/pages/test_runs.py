"""`cellcache bench` and `cellcache reproduce`, and the benchmarks against real peers."""

from importlib import import_module

import pytest

from cellcache_loadgen.benchmarks import BENCHMARKS, pool
from cellcache_loadgen.experiments import EXPERIMENTS
from cellcache_loadgen.findings import MissingPeer, RunSettings, require_package, require_program


def needs(*programs):
    try:
        for program in programs:
            require_program(program)
    except MissingPeer as missing:
        pytest.skip(str(missing))


@pytest.mark.parametrize(
    ("command", "package", "registry"),
    [("bench", "benchmarks", BENCHMARKS), ("reproduce", "experiments", EXPERIMENTS)],
)
def test_every_name_is_listed_and_has_a_run(cellcache_here, command, package, registry):
    listed = cellcache_here(command).stdout
    for name in registry:
        assert name in listed
        assert callable(import_module(f"cellcache_loadgen.{package}.{name.replace('-', '_')}").run)
    assert "choose from" in cellcache_here(command, "nonesuch").refusal()


def test_a_trace_that_is_not_there_is_reported_as_left_out(tmp_path):
    (tmp_path / "here.csv").touch()
    without, given = RunSettings(), RunSettings(traces=tmp_path)

    assert without.trace("here.csv") is given.trace("gone.csv") is None
    assert given.trace("here.csv") == tmp_path / "here.csv"
    assert "CELLCACHE_TRACES" in without.left_out[0]
    assert given.left_out == [f"gone.csv: not found in {tmp_path}"]


def test_the_folder_of_traces_may_come_from_the_environment(cellcache_here):
    assert "nowhere" in cellcache_here("bench", "pool", env={"CELLCACHE_TRACES": "nowhere"}).refusal()


def test_a_missing_peer_is_one_line_that_says_how_to_get_it(cellcache_here, tmp_path):
    assert "apt install wrk" in cellcache_here("bench", "serve", env={"PATH": str(tmp_path)}).refusal()
    with pytest.raises(MissingPeer, match="pip install 'some-peer'"):
        require_package("some_peer", "some-peer")


@pytest.mark.slow
def test_both_pools_keep_to_the_same_disk(cellcache):
    needs("nginx")
    findings = cellcache("bench", "pool", "--quick", "--json").json()
    ours, theirs = findings["tables"][0]["rows"]

    assert findings["ratios"]["long_form_backhaul_vs_nginx"] == theirs["Backhaul"] / ours["Backhaul"]
    # Left to itself, nginx would hold every object of this run: several times its limit.
    assert 0.8 < theirs["Usual disk"] < 1.25
    assert ours["Usual disk, cache files alone"] <= 1
    [case] = pool._cases(RunSettings(quick=True))
    assert (ours["Usual disk"] - 1) * case.capacity < 2 << 20, "more than the index lies outside the capacity"
    assert theirs["Peer traffic"] > 0


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_serve_measures_every_case_beside_its_peers(cellcache):
    needs("nginx", "varnishd", "wrk")
    findings = cellcache("bench", "serve", "--quick", "--json", timeout=880).json()

    assert set(findings["ratios"]) > {
        *("local_1mib_vs_nginx", "local_1mib_vs_varnish", "local_16kib_vs_nginx", "local_16kib_vs_varnish"),
        "coded_1mib_vs_nginx",
    }
    assert findings["figures"]["coded_share_from_peers"] > 0.7, "coded reads came from a copy"
    costs = {(row["Set-up"], row["Object"]): row for row in findings["tables"][1]["rows"]}
    assert costs["Three cells, without local copies", 3 << 20]["From peers"] > 0.4
    assert not any(row["Misses"] for row in costs.values())


@pytest.mark.slow
def test_link_shows_what_the_link_and_the_slices_must_cost(cellcache):
    needs("nginx")
    findings = cellcache("bench", "link", "--quick", "--json").json()
    first_bytes, _, seeks, *_ = (table["rows"] for table in findings["tables"])

    assert all(row["no cache"] >= 1.2 for row in first_bytes), "two round trips of 600 ms"
    [sliced] = (row for row in seeks if "slices" in row["Server"])
    assert sliced["Crossed the link"] > 2 << 20
    assert 1 <= findings["figures"]["ranged_copies"] <= 1.05


@pytest.mark.slow
def test_start_serves_every_piece_that_it_wrote(cellcache):
    needs("nginx", "wrk")
    figures = cellcache("bench", "start", "--quick", "--json").json()["figures"]

    assert figures["first_hit_seconds"] <= figures["loaded_seconds"] + 0.1
    assert figures["read_at_rest_bytes"] < figures["pieces"]
