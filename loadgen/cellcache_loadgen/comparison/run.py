"""Running a sweep: first the hardware to choose from, then the grid around the choice."""

from collections.abc import Callable, Sequence

from cellcache_loadgen.comparison import sampling
from cellcache_loadgen.comparison.estimate import Estimate, Estimator
from cellcache_loadgen.comparison.outcome import Comparison
from cellcache_loadgen.comparison.recommendation import recommend
from cellcache_loadgen.comparison.sweep import HASHED, Point, Sweep
from cellcache_loadgen.comparison.workers import Job, run_locally, run_on_dask
from cellcache_loadgen.simulation.run import rows_to_run
from cellcache_loadgen.traces import Trace


def compare(
    trace: Trace,
    sweep: Sweep,
    *,
    share: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Comparison:
    """Run a sweep on a share of the objects. Where it runs makes no difference to the results."""
    rows, warm_up_rows = rows_to_run(trace, sweep.base)
    sample = sampling.draw(rows, warm_up_rows, sweep.base, share)
    estimator = Estimator(rows, sweep.traffic, sample, sweep.base.object_size)
    estimates: dict[Point, Estimate] = {}

    def run(points: Sequence[Point]) -> Comparison:
        total = len({*estimates, *points, *sweep.points()})
        progress(len(estimates), total)
        if points := [point for point in dict.fromkeys(points) if point not in estimates]:
            work = [Job(sample.shrink(sweep.scenario(point)), point.name == HASHED) for point in points]
            results = (
                run_on_dask(sample.trace, work, scheduler)
                if scheduler
                else run_locally(sample.trace, work, jobs)
            )
            for point, result in zip(points, results, strict=True):
                capacity = point.capacity.in_bytes(sweep.base.object_size)
                estimates[point] = estimator.estimate(result, capacity)
                progress(len(estimates), total)
        return Comparison(sweep, estimates, None if sample.is_whole else sample.share)

    recommendation = recommend(run(sweep.hardware_points()))
    if recommendation and not sweep.capacity_given:
        sweep = sweep.answering_for(recommendation.pool.capacity)
    return run(sweep.points())
