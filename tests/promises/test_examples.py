"""Every Python example in the manual runs as written."""

import gzip
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.command import environment
from tests.support.running import running_pool

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLES = {
    page.stem: "\n".join(blocks)
    for page in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    """A folder with the files that the examples name, and a pool started from it."""
    folder = tmp_path_factory.mktemp("examples")
    (folder / "media").mkdir()
    (folder / "media/film.mp4").write_bytes(bytes(range(256)) * 5000)
    rows = "time,viewer,object\n" + "".join(f"{1_700_000_000 + n},u{n % 3},o{n % 5}\n" for n in range(20))
    (folder / "a.csv").write_text(rows)
    (folder / "b.log.gz").write_bytes(gzip.compress(rows.encode()))
    with running_pool(cells=2, media=folder / "media", state_dir=folder / "cellcache-state") as pool:
        yield folder, pool.controller.url


@pytest.mark.parametrize("page", EXAMPLES)
def test_example(desk, page):
    folder, controller = desk
    source = EXAMPLES[page].replace("http://localhost:8000", controller)
    done = subprocess.run(
        [sys.executable, "-c", source], cwd=folder, env=environment(), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_an_installed_package_adds_a_strategy_and_a_policy(desk, cellcache, tmp_path):
    """The manual's strategy and a policy, in a package with the entry points that the manual describes."""
    example = EXAMPLES["strategies"]
    strategy = example[example.index("from cellcache.planning import STRATEGIES") :]
    strategy = strategy.replace('STRATEGIES["largest"] =', "largest =")
    (tmp_path / "my_package.py").write_text(strategy + "\nfrom cellcache.eviction.lru import Lru as Mine\n")
    (metadata := tmp_path / "my_package-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: my-package\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        "[cellcache.strategies]\nlargest = my_package:largest\n[cellcache.policies]\nmine = my_package:Mine\n"
    )
    command = "simulate", desk[0] / "a.csv", "--capacity=2", "--strategy=largest", "--policy=mine", "--json"
    result = cellcache(*command).json()
    assert (result["strategy"], result["policy"], result["errors"]) == ("largest", "mine", 0)
