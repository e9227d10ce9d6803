"""The demo's audience: the same viewers on the same slow link, with no cache and through two pools."""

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
from cellcache_loadgen.benchmarks.viewers_trial import Cache, Case, Trial, staged, title_names, watch_on
from cellcache_loadgen.viewers import titles

CASE = Case(segments=8, segment_seconds=2, arrivals_seconds=10)
_SET_UPS: dict[str, tuple[Cache, dict[str, bool]]] = {
    "no_cache": ("no cache", {}),
    "unfitted": ("cellcache", {"fit": False, "prefetch": False}),
    "fitted": ("cellcache", {}),
}
_LABELS = {"no_cache": "No cache", "unfitted": "Fitting off", "fitted": "cellcache"}


def watch_all(viewers: int) -> dict[str, Trial]:
    case = replace(CASE, viewers=viewers)
    note(f"Starting three links of {case.mbps:g} Mbit/s: one with no cache, and two with a pool")
    # The stack closes first: that ends the playbacks, for which the threads would otherwise be awaited.
    with ThreadPoolExecutor() as threads, ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cellcache-")))
        titles.write(folder / "media", title_names(case.titles), case.segments, case.segment_seconds)
        origin = stack.enter_context(origins.running(folder, media=folder / "media"))
        stages = {
            name: stack.enter_context(staged(replace(case, options=options), cache, origin.url))
            for name, (cache, options) in _SET_UPS.items()
        }
        dashboard = stages["fitted"].entry.removesuffix("watch")
        note(f"{viewers} viewers watch through each for half a minute; follow them at {dashboard}")
        watching = {name: threads.submit(watch_on, stage, case) for name, stage in stages.items()}
        return {name: trial.result() for name, trial in watching.items()}


def print_all(trials: dict[str, Trial]) -> None:
    viewers = trials["fitted"].summary.viewers
    story = (
        f"{viewers} modelled viewers shared a link of {CASE.mbps:g} Mbit/s. They chose among {CASE.titles} "
        f"titles, of which {CASE.cached} were cached in one rendition. With fitting off (--no-fit "
        "--no-prefetch), fast hits tempt players up to renditions that are not cached, though the pool still "
        "fetches the most urgent first. With it on, they are offered what the pool holds and the link can "
        "carry. `cellcache bench viewers` compares with nginx."
    )
    print(f"\n{textwrap.fill(story, 79, break_on_hyphens=False)}\n")
    print_summaries(
        {_LABELS[name]: trial.summary for name, trial in trials.items()},
        ["Crossed the link", *(format_size(trial.backhaul_bytes) for trial in trials.values())],
    )
