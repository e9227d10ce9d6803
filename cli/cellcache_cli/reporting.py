"""What `bench`, `reproduce` and `compare` share: options for reports, and running a registry's entry."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated

import typer
from pydantic import BaseModel, Field

from cellcache.errors import CellcacheError
from cellcache_cli.output import note, print_json, print_table
from cellcache_loadgen import report
from cellcache_loadgen.findings import Findings, RunSettings

Name = Annotated[str | None, typer.Argument(metavar="[NAME]", help="What to run. Leave it out for the list.")]
Html = Annotated[
    Path | None,
    typer.Option("--html", "--out", "--output", "-o", metavar="FILE", help="Where to write the page."),
]
Csv = Annotated[Path | None, typer.Option("--csv", metavar="FILE", help="Write the results as CSV too.")]


class RunOptions(BaseModel):
    """The flags behind `RunSettings`."""

    traces: Path | None = Field(default=None, description="The folder of real traces.")
    seeds: int | None = Field(default=None, ge=1, description="How many seeds, or rounds, to run.")
    quick: bool = Field(default=False, description="Run just enough to see that it works.")
    full: bool = Field(default=False, description="Use whole traces where a run would cut them short.")


def check_outputs(*paths: Path | None, inputs: Sequence[str] = ()) -> None:
    """Refuse a place that cannot be written, or must not be, before the run."""
    for path in filter(None, paths):
        if any(path.resolve() == Path(name).resolve() for name in inputs):
            raise CellcacheError(f"{path} is the trace itself; name another file for the report")
        report.check_writable(path)


def write(path: Path | None, render: Callable[[], str]) -> None:
    """Write a report, if one was asked for."""
    if path is not None:
        report.save(path, render())
        note(f"Wrote {path}")


def list_runs(registry: Mapping[str, str], json: bool) -> None:
    """Print the names that can be run."""
    if json:
        print_json(dict(registry))
    else:
        print_table(["", ""], sorted(registry.items()), text_columns=2)


def run_and_report(
    run: Callable[[RunSettings], Findings],
    options: RunOptions,
    html: Path | None,
    csv: Path | None,
    json: bool,
) -> None:
    """Run a benchmark or an experiment, and give its findings in each form that was asked for."""
    check_outputs(html, csv)
    if options.traces is not None and not options.traces.is_dir():
        raise CellcacheError(f"--traces is {options.traces}, which is not a folder")
    findings = run(RunSettings(**options.model_dump(), progress=note))
    if json:
        print_json(report.to_json(findings))
        for reason in findings.left_out:
            note(f"Left out: {reason}")
    else:
        report.print_findings(findings)
    write(html, lambda: report.to_html(findings))
    write(csv, lambda: report.to_csv(*findings.tables))
