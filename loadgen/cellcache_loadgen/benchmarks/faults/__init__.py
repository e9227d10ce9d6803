"""What viewers notice of restarts, and of a cell that fails halfway."""

import socket
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import numpy as np

from cellcache.errors import CellcacheError
from cellcache_loadgen.benchmarks.peers import nginx, origin
from cellcache_loadgen.benchmarks.peers.process import load_note
from cellcache_loadgen.benchmarks.viewers_trial import Case, staged, title_names, watch_on
from cellcache_loadgen.findings import Findings, RunSettings, Table, require_package, require_program
from cellcache_loadgen.viewers import Event, Summary, titles

CASE = Case(viewers=40, mbps=100, segment_seconds=2, arrivals_seconds=60, options={"content_steering": True})
FAULT_SECONDS = 8
SETTLING_SECONDS = 10

_Prepare = Callable[[dict[str, Any], ExitStack], Callable[[], None]]


class _Seen(NamedTuple):
    summary: Summary
    p99: float
    """Seconds for a whole response, of the requests made once the fault has had its time to settle."""
    redirects: Counter[str]


def run(settings: RunSettings) -> Findings:
    """The same audience watches through a pool for each fault, and through a healthy one, all at once."""
    require_program("nginx")
    require_package("psutil", "cellcache[bench]")
    from cellcache_loadgen.benchmarks.faults import injecting

    faults: dict[str, tuple[str, _Prepare]] = {
        "healthy": ("None", lambda *_: lambda: None),
        "restarts": ("Each cell restarts in turn, then the controller", injecting.restart_in_turn),
        "stalled_disk": ("A cell's disk stalls", injecting.stall_a_disk),
        "one_way": ("A cell cannot be called", injecting.cut_calls_to_a_cell),
        "clock": ("A cell's clock jumps an hour ahead", injecting.step_a_clock(3600)),
    }
    case = replace(CASE, viewers=12, arrivals_seconds=40) if settings.quick else CASE
    settings.progress(f"{case.viewers} viewers on each of {len(faults)} pools")
    with tempfile.TemporaryDirectory(prefix="cellcache-") as name:
        injecting.fake_clock(Path(name, "offset"))  # fails now if the library is missing
        titles.write(Path(name, "media"), title_names(case.titles), case.segments, case.segment_seconds)
        together = threading.Barrier(len(faults))
        with (
            origin.running(Path(name), media=Path(name, "media")) as source,
            ThreadPoolExecutor(len(faults)) as threads,
        ):
            trials = {
                key: threads.submit(_trial, case, source.url, Path(name, key), prepare, together)
                for key, (_, prepare) in faults.items()
            }
            for trial in trials.values():
                if (error := trial.exception()) and not isinstance(error, threading.BrokenBarrierError):
                    raise error
    seen = {key: trial.result() for key, trial in trials.items()}
    added = {key: round(each.p99 - seen["healthy"].p99, 2) for key, each in seen.items() if key != "healthy"}
    restarts = seen["restarts"]
    columns = [
        "Fault",
        "Viewers",
        "Failed",
        "Without a stall",
        "p99, s",
        "Redirects tried",
        "To a closed port",
    ]
    rows = [
        (
            *(faults[key][0], each.summary.viewers, each.summary.failed, each.summary.without_stall),
            *(round(each.p99, 2), each.redirects.total(), each.redirects["closed"]),
        )
        for key, each in seen.items()
    ]
    return Findings(
        title="Viewers while parts fail",
        summary=f"Restarting every service failed {restarts.summary.failed} of {case.viewers} playbacks, and "
        f"{restarts.redirects['closed']} of {restarts.redirects.total()} redirects led to a closed port. "
        f"After its first {SETTLING_SECONDS} s, a stalled disk changes p99 by {added['stalled_disk']:+} s, a "
        f"cell that cannot be called by {added['one_way']:+} s, and a wrong clock by {added['clock']:+} s.",
        ratios={f"{key}_p99_vs_healthy": seen["healthy"].p99 / seen[key].p99 for key in added},
        figures={
            "restarts_failed_playbacks": restarts.summary.failed,
            "restarts_redirects_to_closed_ports": restarts.redirects["closed"],
            **{f"{key}_added_p99_seconds": seconds for key, seconds in added.items()},
        },
        tables=[Table("Each fault", columns, rows)],
        notes=[
            f"The modelled players of `bench viewers`, with Content Steering, arrive over "
            f"{case.arrivals_seconds:g} s at three cells behind {case.mbps:g} Mbit/s. {case.cached} of "
            f"{case.titles} titles start cached. The fault begins at {FAULT_SECONDS} s. p99 is of whole "
            "responses, playlists and segments alike.",
            "Viewers enter through an nginx that falls back on the cells while the controller is down. "
            "Beside them, a redirect is asked for and its port tried five times a second.",
            load_note(),
        ],
    )


def _trial(case: Case, source: str, folder: Path, prepare: _Prepare, together: threading.Barrier) -> _Seen:
    with ExitStack() as stack:
        stack.callback(together.abort)
        stage = stack.enter_context(staged(case, "cellcache", source))
        assert stage.pool is not None
        controller, cells = stage.pool["controller"]["url"], [cell["url"] for cell in stage.pool["cells"]]
        entry = stack.enter_context(nginx.entry(folder, controller, cells))
        trigger, done = prepare(stage.pool, stack), threading.Event()

        def strike() -> None:
            trigger()
            done.set()

        events = [Event(FAULT_SECONDS, strike)]
        together.wait()
        with _trying_redirects(controller) as redirects:
            trial = watch_on(
                stage._replace(entry=f"{entry.url}/watch"), replace(case, events=lambda *_: events)
            )
    if not done.is_set():
        raise CellcacheError("the viewers left before the fault was complete; try again on a quieter machine")
    fetches = (fetch for outcome in trial.outcomes for fetch in outcome.fetches)
    seconds = [fetch.seconds for fetch in fetches if fetch.began >= FAULT_SECONDS + SETTLING_SECONDS]
    return _Seen(trial.summary, float(np.percentile(seconds, 99)), redirects)


@contextmanager
def _trying_redirects(controller: str) -> Iterator[Counter[str]]:
    counts: Counter[str] = Counter()
    stop = threading.Event()

    def keep_trying() -> None:
        with httpx.Client(trust_env=False) as client:
            while not stop.wait(0.2):
                with suppress(httpx.TransportError):
                    if sent := client.get(f"{controller}/watch/probe-{counts.total()}").next_request:
                        with socket.socket() as probe:
                            counts[
                                "closed" if probe.connect_ex((sent.url.host, sent.url.port)) else "open"
                            ] += 1

    thread = threading.Thread(target=keep_trying)
    thread.start()
    try:
        yield counts
    finally:
        stop.set()
        thread.join()
