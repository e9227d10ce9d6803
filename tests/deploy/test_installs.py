"""Installing as users do, into new environments outside the checkout: `make test-installs`."""

import json
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from cellcache.sizes import MIB
from cellcache.synthetic import content, path_for
from tests.support.command import environment, reserved_port

pytestmark = [pytest.mark.installs, pytest.mark.timeout(900)]

ROOT = Path(__file__).parents[2]


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def installed(folder, *installs):
    """A new environment's `cellcache`. Compiling only what gets imported halves the time."""
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=folder)
    for arguments in installs:
        run(sys.executable, "-m", "pip", "--python", "env", "install", "--no-compile", *arguments, cwd=folder)
    return folder / "env" / "bin" / "cellcache"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("source", ["git", "wheel"])
def test_the_demo_runs_from_a_plain_install(tmp_path, source, wheel):
    package = wheel if source == "wheel" else f"git+file://{ROOT}"
    cellcache = installed(tmp_path, [package, "-c", ROOT / "requirements" / "full.txt"])
    result = json.loads(run(cellcache, "demo", "--cells=3", "--limit=400", "--json", cwd=tmp_path))
    assert (result["requests"], result["errors"]) == (200, 0)


def test_a_cell_codes_and_serves_without_the_heavy_packages(tmp_path, start_pool, wait_until, wheel):
    cellcache = installed(tmp_path, ["-r", ROOT / "requirements" / "cell.txt"], ["--no-deps", wheel])
    assert not list(tmp_path.glob("env/lib/*/site-packages/scipy"))
    refused = subprocess.run(
        [cellcache, "serve", "controller", "--port=0"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "install cellcache in full" in refused.stderr

    pool = start_pool(cells=2, strategy="random", cooperate=True)
    with reserved_port() as port:
        command = [cellcache, "serve", "cell", f"--port={port}", f"--controller={pool.controller.url}"]
        cell = subprocess.Popen(command, cwd=tmp_path, env=environment({"CELLCACHE_TOKEN": pool.token}))
        try:
            url = f"http://127.0.0.1:{port}"
            wait_until(lambda: httpx.get(f"{url}/_cellcache/health").is_success, "the cell to join")
            pool.controller.post("/v1/plan", token=True).raise_for_status()
            for _ in range(2):
                response = httpx.get(url + path_for("film", 8 * MIB), timeout=60)
                assert response.content == content("film", 8 * MIB)
            assert "coded" in response.headers["cache-status"]
        finally:
            cell.terminate()
            cell.wait()
