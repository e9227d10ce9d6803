"""What a benchmark, an experiment or a comparison is given, and what it hands back, as plain values."""

import importlib.util
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from cellcache.errors import CellcacheError

__all__ = [
    "Answer",
    "Chart",
    "Column",
    "Findings",
    "Headline",
    "MissingPeer",
    "RunSettings",
    "Series",
    "Table",
    "Unit",
    "Value",
    "require_package",
    "require_program",
]

Value = str | int | float | bool | None
Unit = Literal["", "share", "bytes", "ratio", "data", "rate", "time"]
"""How a number is shown: as it is, from 0 to 1 as a percentage, with a binary unit, or as `1.25×`; `data` is
bytes with a decimal unit, `rate` bytes a second as Mbit/s, and `time` seconds since 1970 as a date.

JSON and CSV always hold the bare number.
"""


@dataclass(frozen=True)
class Column:
    """A table's column. A bare string stands for one with no unit."""

    name: str
    unit: Unit = ""


@dataclass(frozen=True)
class Table:
    """Rows of values, each as long as `columns`."""

    title: str
    columns: Sequence[Column | str]
    rows: Sequence[Sequence[Value]]
    note: str = ""

    @property
    def head(self) -> list[Column]:
        return [Column(column) if isinstance(column, str) else column for column in self.columns]


@dataclass(frozen=True)
class Series:
    """One line, or one set of bars or points. A name keeps its colour throughout a page."""

    name: str
    x: Sequence[float] | Sequence[str]
    y: Sequence[float | None]
    error: Sequence[float] | None = None
    """Half the height of each error bar."""
    dashed: bool = False
    """For a bound, a formula or a paper's own figures."""


@dataclass(frozen=True)
class Chart:
    """Series over common axes."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    kind: Literal["lines", "bars", "points"] = "lines"
    x_unit: Unit = ""
    y_unit: Unit = ""
    log_x: bool = False
    log_y: bool = False
    note: str = ""
    marks: Sequence[tuple[float, str]] = ()
    """Upright lines, each at a value of x and with a label: a fault, a threshold."""


@dataclass(frozen=True)
class Headline:
    """A number that a page shows large, under its summary."""

    label: str
    value: Value
    unit: Unit = ""


@dataclass(frozen=True)
class Answer:
    """What a reader needs in order to decide. It stands right under the summary."""

    table: Table
    verdict: str
    reasons: Sequence[str] = ()
    warnings: Sequence[str] = ()
    assumptions: Sequence[str] = ()
    chart: Chart | None = None
    details: Sequence[Table] = ()


@dataclass
class Findings:
    """The outcome of a run. Every string is text, never markup."""

    title: str
    summary: str = ""
    """The answer, in a sentence or two, written from the measurements."""
    ratios: dict[str, float] = field(default_factory=dict)
    """A name for each comparison with a peer, above 1 where cellcache is ahead."""
    figures: dict[str, Value] = field(default_factory=dict)
    """Single measurements by name. One whose name ends in `_bytes` is shown as a size."""
    tables: list[Table] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """The method and its limits."""
    left_out: list[str] = field(default_factory=list)
    """What did not run, and how to make it run. `RunSettings.left_out` is added to it."""
    headlines: list[Headline] = field(default_factory=list)
    """Without any, a page shows the ratios in their place."""
    answer: Answer | None = None
    """Takes the place of headlines."""

    @property
    def all_tables(self) -> list[Table]:
        return [self.answer.table, *self.answer.details, *self.tables] if self.answer else self.tables

    @property
    def all_charts(self) -> list[Chart]:
        return [self.answer.chart, *self.charts] if self.answer and self.answer.chart else self.charts


@dataclass(frozen=True)
class RunSettings:
    """What the person who started a run chose."""

    traces: Path | None = None
    """The folder of real traces."""
    seeds: int | None = None
    """How many seeds, or rounds, to average over. Read it with `seed_range`."""
    quick: bool = False
    """A few seconds' worth: enough to see that it works, too little to quote."""
    full: bool = False
    """As long as it takes, for a run that otherwise keeps to a minute by using less input."""
    progress: Callable[[str], None] = lambda step: None
    """Takes a line on what is being done now."""
    left_out: list[str] = field(default_factory=list)

    def seed_range(self, usual: int) -> range:
        """The seeds to run: as many as were asked for, else one when quick, else the run's usual number."""
        return range(self.seeds or (1 if self.quick else usual))

    def trace(self, name: str) -> Path | None:
        """A real trace by file name, or None, in which case the findings will say that it was left out."""
        if self.traces is None:
            reason = f"{name}: pass the folder that holds it with --traces or CELLCACHE_TRACES"
        elif (self.traces / name).is_file():
            return self.traces / name
        else:
            reason = f"{name}: not found in {self.traces}"
        if reason not in self.left_out:
            self.left_out.append(reason)
        return None


class MissingPeer(CellcacheError):
    """A program or package that a run measures against is not installed."""


def require_program(name: str, package: str | None = None) -> str:
    """The path of a program. Servers lie in `sbin`, which an ordinary user's PATH leaves out."""
    folders = [os.environ.get("PATH", os.defpath), "/usr/local/sbin", "/usr/sbin"]
    path = shutil.which(name, path=os.pathsep.join(folders))
    if path is None:
        raise MissingPeer(f"{name} is not installed; on Debian, run `apt install {package or name}`")
    return path


def require_package(module: str, package: str | None = None) -> None:
    """Check that a Python module can be imported."""
    if importlib.util.find_spec(module) is None:
        raise MissingPeer(f"the package {module} is not installed; run `pip install '{package or module}'`")


def run_named(package: str, registry: Mapping[str, str], name: str, settings: RunSettings) -> Findings:
    """Run a registry's entry. Its module is imported only now, so that listing the names stays quick."""
    if name not in registry:
        raise CellcacheError(f"there is no {name!r} to run; choose from {', '.join(sorted(registry))}")
    findings: Findings = importlib.import_module(f"{package}.{name.replace('-', '_')}").run(settings)
    findings.left_out += [reason for reason in settings.left_out if reason not in findings.left_out]
    return findings
