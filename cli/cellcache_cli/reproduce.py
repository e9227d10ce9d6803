"""`cellcache reproduce`."""

from functools import partial
from pathlib import Path

from cellcache_cli.options import Json
from cellcache_cli.reporting import Csv, Html, Name, RunOptions, list_runs, run_and_report
from cellcache_loadgen.experiments import EXPERIMENTS, run_experiment


def command(
    options: RunOptions, name: Name = None, html: Html = None, csv: Csv = None, json: Json = False
) -> None:
    """Repeat an experiment: print its tables, and write its plots to cellcache-NAME.html."""
    if name is None:
        list_runs(EXPERIMENTS, json)
    else:
        run_and_report(
            partial(run_experiment, name), options, html or Path(f"cellcache-{name}.html"), csv, json
        )
