"""Small invented logs, each with a difficulty of real ones, and their figures from `expected.csv`."""

import csv
from pathlib import Path

import pytest

from cellcache_loadgen.traces import ReadOptions, read_trace

LOGS = Path(__file__).parent / "logs"
EXPECTED = list(csv.DictReader((LOGS / "expected.csv").read_text().splitlines()))
FIGURES = ("requests", "users", "objects", "requested_bytes", "object_bytes")


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: f"{row['file']} {row['options']}".strip())
def test_a_sample_gives_its_figures(row):
    ignored = row["options"].removeprefix("--ignore-query ").split(",") if row["options"] else ()
    summary = read_trace(LOGS / row["file"], ReadOptions(ignore_query=ignored)).summary()
    expected = {name: int(row[name]) for name in FIGURES if row[name]}
    assert {name: summary[name] for name in expected} == expected
    assert summary["first"].startswith("2026-03-14T10:00")
    if row["note must name"]:
        assert any(row["note must name"] in warning for warning in summary["warnings"])
    elif row["file"] not in ("probe-seek-abort.log", "wowza.log"):
        assert summary["warnings"] == []


def test_the_command_names_the_option_and_the_option_works(cellcache):
    warned = cellcache("trace", LOGS / "signed-query.log")
    assert "Warning: " in warned.stdout and "--ignore-query md5,expires " in warned.stdout
    summary = cellcache("trace", LOGS / "signed-query.log", "--ignore-query", "md5,expires", "--json").json()
    assert (summary["objects"], summary["warnings"]) == (2, [])


def test_kuairand_has_its_published_figures(traces):
    summary = read_trace(traces / "kuairand.csv.gz").summary()
    assert [summary[name] for name in FIGURES[:4]] == [197_242, 24_728, 5842, 606_715_923_557]
