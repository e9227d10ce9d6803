"""`cellcache bench`."""

from functools import partial

from cellcache_cli.options import Json
from cellcache_cli.reporting import Csv, Html, Name, RunOptions, list_runs, run_and_report
from cellcache_loadgen.benchmarks import BENCHMARKS, run_benchmark


def command(
    options: RunOptions, name: Name = None, html: Html = None, csv: Csv = None, json: Json = False
) -> None:
    """Run a benchmark beside its peer. A ratio is above 1 where cellcache is ahead."""
    if name is None:
        list_runs(BENCHMARKS, json)
    else:
        run_and_report(partial(run_benchmark, name), options, html, csv, json)
