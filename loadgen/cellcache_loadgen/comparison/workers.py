"""Running many simulations of one trace at once: on this machine's processors, or on a Dask cluster."""

from collections.abc import Iterator, Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

import joblib

from cellcache.errors import CellcacheError
from cellcache_loadgen.comparison.nginx import simulate_nginx
from cellcache_loadgen.findings import require_package
from cellcache_loadgen.result import Result
from cellcache_loadgen.simulation import Scenario, simulate
from cellcache_loadgen.traces import Trace

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 60
_USUAL_PROCESSES = 4
"""Each takes some 250 MiB, so more are started only when asked for."""


class Job(NamedTuple):
    """A scenario, and whether its boxes run nginx in place of cells."""

    scenario: Scenario
    nginx: bool


def run_job(trace: Trace, job: Job) -> Result:
    return simulate_nginx(trace, job.scenario) if job.nginx else simulate(trace, job.scenario, by_row=True)


def run_locally(trace: Trace, work: Sequence[Job], jobs: int | None) -> Iterator[Result]:
    """The results in order, from `jobs` processes; by default one for each processor, up to four."""
    parallel = joblib.Parallel(jobs or min(joblib.cpu_count(), _USUAL_PROCESSES), return_as="generator")
    return parallel(joblib.delayed(run_job)(trace, job) for job in work)


def run_on_dask(trace: Trace, work: Sequence[Job], scheduler: str) -> Iterator[Result]:
    """The results in order. The trace is sent to the workers, which need no access to its file."""
    require_package("distributed", "cellcache[dask]")
    from distributed import Client, KilledWorker

    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CellcacheError(
            f"no Dask scheduler answers at {scheduler}; give --scheduler an address such as tcp://host:8786"
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            _check_versions(client.run(version, "cellcache", on_error="return"))
            [shared] = client.scatter([trace], broadcast=True, hash=False)
            for future in [client.submit(run_job, shared, job, pure=False) for job in work]:
                yield future.result()
        except TimeoutError as error:
            raise CellcacheError(f"{scheduler} has no worker; start one: dask worker {scheduler}") from error
        except KilledWorker as error:
            raise CellcacheError(
                f"workers of {scheduler} died; give them more memory, or lower --sample"
            ) from error


def _check_versions(versions: dict[str, object]) -> None:
    """Another release could decide otherwise, and its results would not be comparable."""
    ours = version("cellcache")
    for worker, theirs in versions.items():
        if theirs != ours:
            has = "no cellcache" if isinstance(theirs, PackageNotFoundError) else f"cellcache {theirs}"
            raise CellcacheError(f"the Dask worker {worker} has {has}; install cellcache {ours} there")
