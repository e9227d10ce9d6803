"""docker-compose.yml with real containers, in good times and bad: `make test-containers`."""

import json
import subprocess
from random import Random

import httpx
import pytest

from cellcache.sizes import MIB
from tests.support.compose import running_compose

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1200)]

FILM = Random(1).randbytes(5 * MIB + 3)

# One cell at a time, which is what protected content survives; the origin cannot help while any is away.
FAULTS = [
    "pause:origin@1s+12s",
    "kill:cell-2@2s+4s",
    "pause:controller@8s+4s",
    "kill:origin@16s+12s",
    "pause:cell-3@18s+5s",
    "kill:controller@20s+4s",
    "partition:origin@34s+10s",
    "partition:cell-4@35s+5s",
    "partition:controller@42s+3s",
    "restart:cell-5@48s",
    "restart:controller@49s",
    "restart:origin@50s",
]


@pytest.fixture(scope="module")
def compose(tmp_path_factory):
    media = tmp_path_factory.mktemp("media")
    media.chmod(0o755)
    (media / "film.mp4").write_bytes(FILM)
    with running_compose(MEDIA=media) as project:
        assert project.wait_for("loadgen") == 0, "the load generator's replay did not verify"
        yield project


def test_the_load_generator_prints_its_result(compose):
    assert "GDR" in compose.run("logs", "loadgen")


def test_the_cells_answer_one_another(compose):
    assert httpx.get(f"{compose.controller}/v1/stats?fresh=true").json()["totals"]["peer_bytes"] > 0


def test_curl_on_the_host_gets_a_video_through_the_redirect(compose):
    url = f"{compose.controller}/watch/film.mp4?user=ada"
    assert subprocess.run(["curl", "-fsSL", url], capture_output=True, check=True).stdout == FILM


def test_live_cells_serve_protected_content_through_every_fault(compose, cellcache, wait_until, capsys):
    token = {"CELLCACHE_TOKEN": compose.token()}
    assert cellcache("purge", "--all", "--controller", compose.controller, env=token).returncode == 0
    workload = "--requests 2400 --objects 24 --skew 0 --size 1200KiB"
    assert cellcache("generate", "trace.csv", *workload.split()).returncode == 0

    outcome = cellcache(
        *("replay", "trace.csv", "--controller", compose.controller, "--compose-project", compose.project),
        *("--rate", 20, "--timeout", 15, "--json", *(f"--fault={fault}" for fault in FAULTS)),
        env=token,
        timeout=600,
    )
    result = json.loads(outcome.stdout)
    with capsys.disabled():
        print(
            f"\nUnder faults: {result['requests']} requests, p99 {result['latency_ms']['p99']} ms,", end=" "
        )
        print(f"{result['wrong_bodies']} wrong bodies, errors {result['errors_by_server']}")

    done = {f"{act['act']}:{act['service']}" for act in result["faults"]}
    assert done >= {fault.partition("@")[0] for fault in FAULTS}, result["warnings"]
    assert result["wrong_bodies"] == 0
    assert set(result["errors_by_server"]) <= {"cell-2", "cell-3", "cell-4", "cell-5"}
    # A request sent to a cell while it is away is cut off. A cell that answers must answer right.
    assert not [kind for kind in result["errors_by_kind"] if kind.startswith("status")], result[
        "error_examples"
    ]
    assert outcome.returncode == 0, outcome.stderr
    wait_until(
        lambda: httpx.get(f"{compose.controller}/health").json()["live_cells"] == 6, "all cells to return"
    )
