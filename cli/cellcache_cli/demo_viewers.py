"""The demo's audience: the same viewers on the same slow link, with and without fitting."""

import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from cellcache.sizes import format_size
from cellcache_cli.output import note
from cellcache_cli.play import print_summaries
from cellcache_loadgen.benchmarks.peers import origin as origins
from cellcache_loadgen.benchmarks.viewers_trial import Case, Trial, staged, title_names, watch_on
from cellcache_loadgen.viewers import titles

CASE = Case(segments=8, segment_seconds=2, arrivals_seconds=10)
_POOLS = {"plain": {"fit": False, "prefetch": False}, "fitted": {}}


def watch_both(viewers: int) -> dict[str, Trial]:
    case = replace(CASE, viewers=viewers)
    note(f"Starting two pools, each behind its own link of {case.mbps:g} Mbit/s")
    # The stack closes first: that ends the playbacks, for which the threads would otherwise be awaited.
    with ThreadPoolExecutor() as threads, ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cellcache-")))
        titles.write(folder / "media", title_names(case.titles), case.segments, case.segment_seconds)
        origin = stack.enter_context(origins.running(folder, media=folder / "media"))
        stages = {
            name: stack.enter_context(staged(replace(case, options=options), "cellcache", origin.url))
            for name, options in _POOLS.items()
        }
        dashboard = stages["fitted"].entry.removesuffix("watch")
        note(f"{viewers} viewers watch through each for half a minute; follow them at {dashboard}")
        watching = {name: threads.submit(watch_on, stage, case) for name, stage in stages.items()}
        return {name: trial.result() for name, trial in watching.items()}


def print_both(trials: dict[str, Trial]) -> None:
    plain, fitted = trials["plain"], trials["fitted"]
    story = (
        f"{plain.summary.viewers} modelled viewers shared a link of {CASE.mbps:g} Mbit/s. They chose among "
        f"{CASE.titles} titles, of which {CASE.cached} were cached in one rendition. Behind a plain cache a "
        "hit is fast, so players move up to renditions that are not cached, and flood the link. cellcache "
        "offers them what the pool holds and the link can carry."
    )
    print(f"\n{textwrap.fill(story, 79)}\n")
    print_summaries(
        {"Plain cache (--no-fit)": plain.summary, "cellcache": fitted.summary},
        ["Crossed the link", format_size(plain.backhaul_bytes), format_size(fitted.backhaul_bytes)],
    )
