"""Findings in each of their forms. Whatever a name holds, it stays text."""

import csv
import io
import json

import numpy as np
import pytest
from rich.console import Console

from cellcache_loadgen import report
from cellcache_loadgen.findings import Chart, Column, Findings, Headline, Series, Table
from cellcache_loadgen.report.charts import figures
from cellcache_loadgen.report.values import show

MARKUP = '</script><img src=x onerror=alert(1)><a href="x">[bold]{{7*7}} &amp;'
FITS = "document.documentElement.scrollWidth <= innerWidth"


def named(name):
    """Findings with the name in every place that takes text."""
    series = [Series(name, [name, "other"], [1, 2]), Series("second", [name, "other"], [2, 1])]
    return Findings(
        name,
        name,
        ratios={name: 2.0},
        figures={f"{name}!": name},
        tables=[Table(name, [name, "n"], [[name, 1]], note=name)],
        charts=[Chart(name, name, name, series, kind="bars", note=name)],
        notes=[name],
        left_out=[name],
        headlines=[Headline(name, name)],
    )


def visit(page, tmp_path, findings):
    report.save(tmp_path / "report.html", report.to_html(findings))
    page.context.set_offline(True)
    page.goto((tmp_path / "report.html").as_uri())


def test_markup_in_a_name_is_shown_and_not_obeyed(page, tmp_path):
    visit(page, tmp_path, named(MARKUP))

    for place in ("h1", "#summary", "td", "th", ".legend button", ".xtick text", ".xtitle", ".ytitle", "li"):
        assert page.locator(place).first.text_content() == MARKUP, place
    assert page.locator("img, a").count() == 0


def test_a_page_draws_offline_and_fits_a_phone(page, tmp_path):
    sizes = [1 << 20, 1 << 25, 1 << 30]
    lines = [
        Series("ours", sizes, [0.5, 0.25, 0.1], error=[0.1] * 3),
        Series("theirs", sizes, [1, None, 0.5]),
    ]
    chart = Chart("Backhaul", "Space", "GDR", lines, x_unit="bytes", y_unit="share", log_x=True)
    wide = Table("Wide", [f"column {number}" for number in range(20)], [["x" * 300, *range(19)]])
    page.set_viewport_size({"width": 360, "height": 700})
    visit(page, tmp_path, Findings("y" * 300, charts=[chart], tables=[wide]))

    assert page.locator(".xtick text").all_text_contents() == ["1 MiB", "32 MiB", "1 GiB"]
    assert page.locator(".scatterlayer .point").count() == 5
    assert page.evaluate(FITS)
    page.get_by_role("button", name="theirs").click()
    assert page.locator(".scatterlayer .point").count() == 3


def test_a_page_without_data_says_so(page, tmp_path):
    visit(page, tmp_path, Findings("Empty", left_out=["a.csv: not found"]))

    assert "Nothing was measured" in page.inner_text("main")
    assert "a.csv: not found" in page.inner_text(".left-out")


def test_a_name_keeps_its_colour_and_no_chart_uses_one_twice():
    def chart(*names):
        return Chart("", "", "", [Series(name, [1], [1]) for name in names])

    drawn = figures([chart(*"abcdefghij"), chart("b", "a"), chart("k", "a")])
    first, second, third = (
        {line["name"]: line["marker"]["color"] for line in each["data"]} for each in drawn
    )

    assert second == {"a": first["a"], "b": first["b"]}
    assert third["a"] == first["a"] != third["k"]


def test_a_name_cannot_steer_a_terminal():
    console = Console(file=io.StringIO(), width=200)
    report.print_findings(named("\x1b[2J[red]:smile:\u202e\r"), console)
    printed = console.file.getvalue()

    assert r"\x1b[2J[red]:smile:\u202e\r" in printed
    assert not {"\x1b", "\u202e", "\r", "😄"} & set(printed)


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1+1", "@SUM(A1)", " =1"])
def test_a_name_cannot_be_a_formula(name):
    sheet = report.to_csv(Table("", [name, "n"], [[name, -1.5]]))

    assert list(csv.reader(io.StringIO(sheet))) == [[f"'{name}", "n"], [f"'{name}", "-1.5"]]


def test_tables_share_one_sheet():
    sheet = report.to_csv(Table("one", ["a", "b"], [[1, 'x,"y"']]), Table("two", ["b", "c"], [[3, 4]]))

    assert list(csv.DictReader(io.StringIO(sheet))) == [
        {"table": "one", "a": "1", "b": 'x,"y"', "c": ""},
        {"table": "two", "a": "", "b": "3", "c": "4"},
    ]


def test_json_is_strict_and_has_bare_numbers():
    findings = Findings(
        "t",
        ratios={"ahead": np.float32(1.5), "endless": float("inf")},
        tables=[Table("t", [Column("gdr", "share")], np.array([[0.25], [np.nan]]))],
        charts=[Chart("c", "x", "y", [Series("s", range(2), np.arange(2))])],
    )
    document = json.loads(json.dumps(report.to_json(findings), allow_nan=False))

    assert document["ratios"] == {"ahead": 1.5, "endless": None}
    assert document["tables"][0]["rows"] == [{"gdr": 0.25}, {"gdr": None}]
    assert document["charts"][0]["series"][0]["y"] == [0, 1]


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (0.1234, "share", "12.3%"),
        (3 << 20, "bytes", "3.0 MiB"),
        (1.256, "ratio", "1.26×"),
        (12345.6, "", "12,346"),
        (0.012345, "", "0.0123"),
        (np.int64(7), "", "7"),
        (float("nan"), "share", "–"),
    ],
)
def test_values_are_shown_in_their_unit(value, unit, text):
    assert show(value, unit) == text
