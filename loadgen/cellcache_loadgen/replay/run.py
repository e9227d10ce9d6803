"""A replay from start to end: find the services, train, warm, count."""

import time
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellcache_loadgen.replay.accounts import missed_thresholds, own_limits, settle
from cellcache_loadgen.replay.addresses import Addresses, find_addresses
from cellcache_loadgen.replay.control import Control, Snapshot
from cellcache_loadgen.replay.errors import ReplayError
from cellcache_loadgen.replay.faults import Schedule, make_schedule
from cellcache_loadgen.replay.naming import Naming, choose_naming, own_path
from cellcache_loadgen.replay.progress import Display
from cellcache_loadgen.replay.script import Script, number_playbacks
from cellcache_loadgen.replay.senders import run_script
from cellcache_loadgen.replay.settings import CLOSED_LOOP_CONCURRENCY, OPEN_LOOP_CONCURRENCY, ReplaySettings
from cellcache_loadgen.replay.tally import WRONG_BODY, Tally
from cellcache_loadgen.result import Result
from cellcache_loadgen.traces import Trace

_SETTLING_SECONDS = 2
"""A cell counts a request once it has ended, which may be just after its last byte has arrived."""


def replay(trace: Trace, settings: ReplaySettings, *, show_progress: bool = False) -> Result:
    """Send a trace as real requests. After Ctrl-C, the result covers what was done."""
    training, counted = trace.split(settings.train, settings.top)
    if not len(counted):
        raise ReplayError("no request is left to count; lower --train or raise --top")
    due = _timetable(counted, settings)
    addresses = find_addresses(settings)
    with closing(Control(addresses)) as control:
        run = _Run(settings, addresses, control, Display(show_progress))
        return run.count(run.prepare(trace, training), counted, due)


class _Run:
    """What the phases share."""

    def __init__(
        self, settings: ReplaySettings, addresses: Addresses, control: Control, display: Display
    ) -> None:
        self._settings = settings
        self._addresses = addresses
        self._control = control
        self._display = display
        self._details: dict[str, Any] = {"interrupted": False, "planned": False, "warnings": []}
        self._warm_up = Tally()
        self._offered_origin: str | None = None
        self._cells = self._find_cells() if addresses.controller else {}
        self._faults: Schedule = make_schedule(settings, addresses.controller or addresses.target or "")

    def prepare(self, trace: Trace, training: Trace) -> Script:
        """Name the objects, plan from the training rows, and send them to warm the caches."""
        settings = self._settings
        naming = self._details["objects"] = self._naming(trace)
        self._find_origin(naming)
        paths = (
            trace.keys(settings.object_size) if naming == "synthetic" else list(map(own_path, trace.objects))
        )
        if naming == "paths" and len(set(paths)) < len(paths):
            self._warn(
                "the trace's hosts share paths, which were all asked of one host;"
                " pass --objects synthetic to keep them apart"
            )
        script = Script(
            trace=training,
            paths=paths,
            addresses=self._addresses,
            cells=self._cells if settings.network == "public" else {},
            concurrency=settings.concurrency or max(CLOSED_LOOP_CONCURRENCY, settings.processes),
            timeout=settings.timeout,
            retries=settings.retries,
            peer_network=settings.network == "peer",
        )
        if not len(training):
            return script
        if self._addresses.controller and self._addresses.token:
            self._display.say(f"Planning from {len(training):,} requests")
            known = naming == "synthetic" or trace.sizes is not None
            self._control.train(
                training, paths, trace.object_sizes(settings.object_size).tolist() if known else None
            )
            self._details["planned"] = True
        elif self._addresses.controller:
            self._warn(
                "with no token, no plan was made from the training rows, which only warmed the caches;"
                " pass --ready-file, --token-file or --token"
            )
        warming = replace(script, reported=not self._details["planned"])
        if settings.rate or settings.speed:  # an open loop's cap would be a flood in a closed one
            warming = replace(warming, concurrency=min(script.concurrency, CLOSED_LOOP_CONCURRENCY))
        before = self._control.snapshot()
        self._warm_up = self._send("Warming", warming, Schedule([], None))
        self._settled(before, self._warm_up)
        if errors := self._warm_up.errors:
            (kind, _), _ = errors.most_common(1)[0]
            self._warn(f"{errors.total():,} requests of the warm-up failed, most often with: {kind}")
        return script

    def count(self, script: Script, counted: Trace, due: NDArray[np.float64] | None) -> Result:
        """Send the counted rows, with the faults, between two readings of the counters."""
        settings = self._settings
        script = replace(
            script,
            trace=counted,
            due=due,
            duration=settings.duration,
            outlive_controller=any(fault.service == "controller" for fault in self._faults.faults),
        )
        if due is not None and settings.concurrency is None:
            script = replace(script, concurrency=OPEN_LOOP_CONCURRENCY * settings.processes)
        before = self._control.snapshot()
        tally = Tally() if self._details["interrupted"] else self._send("Replaying", script, self._faults)
        self._details["warnings"] += self._faults.problems + own_limits(tally)
        self._details |= {
            "faults": self._faults.done,
            "warm_up": {"requests": self._warm_up.requests, "errors": self._warm_up.errors.total()},
            "sender_busy": round(tally.busy, 3),
        }
        result = settle(tally, before, self._settled(before, tally), self._cells.values(), self._details)
        failed = missed_thresholds(result, settings)
        if any(kind == WRONG_BODY for kind, _ in self._warm_up.errors):
            failed.append("wrong bodies in the warm-up")
        return replace(result, details={"failed": failed, **result.details})

    def _find_cells(self) -> dict[str, str]:
        stats = self._control.stats()
        self._details["strategy"] = stats["strategy"]
        self._offered_origin = stats.get("origin")
        live = [cell for cell in stats["cells"] if cell["state"] == "live"]
        if not live:
            raise ReplayError(f"the controller at {self._addresses.controller} has no live cell; start one")
        return {cell["public_url"].rstrip("/"): cell["id"] for cell in live}

    def _naming(self, trace: Trace) -> Naming:
        naming = self._settings.objects
        if naming == "auto":
            url = self._addresses.target or next(iter(self._cells))
            if self._cells and self._settings.network == "peer":
                url = self._control.a_peer_url()
            naming = choose_naming(trace, url, self._addresses, self._settings.timeout)
        return naming

    def _find_origin(self, naming: Naming) -> None:
        """The controller's origin is asked for its counter only once it has shown itself to be ours."""
        given = self._addresses.origin
        url = given or (self._offered_origin if naming == "synthetic" else None)
        if url and not self._control.watch_origin(url) and given:
            self._warn(f"no cellcache origin answers at {given}, so origin bytes were not checked")

    def _send(self, phase: str, script: Script, faults: Schedule) -> Tally:
        if self._addresses.controller:
            script = replace(script, playbacks=number_playbacks(script.trace, script.paths))
        try:
            with self._display.phase(phase, len(script.trace)) as show:
                tally, self._details["interrupted"] = run_script(
                    script, self._settings.processes, faults.start, show
                )
        finally:
            faults.finish()
        return tally

    def _settled(self, before: Snapshot, tally: Tally) -> Snapshot:
        deadline = time.monotonic() + _SETTLING_SECONDS
        answered = tally.requests - tally.errors.total()
        while True:
            after = self._control.snapshot()
            behind = (
                before.totals and after.totals and after.totals.requests - before.totals.requests < answered
            )
            if not behind or time.monotonic() > deadline:
                return after
            time.sleep(0.05)

    def _warn(self, text: str) -> None:
        self._details["warnings"].append(text)


def _timetable(counted: Trace, settings: ReplaySettings) -> NDArray[np.float64] | None:
    if settings.rate and settings.speed:
        raise ReplayError("--rate and --speed both set the pace; pass one of them")
    if settings.rate:
        return np.arange(len(counted)) / settings.rate
    if settings.speed and not counted.timed:
        raise ReplayError("--speed needs a trace with times; use --rate")
    return (counted.time - counted.time[0]) / settings.speed if settings.speed else None
