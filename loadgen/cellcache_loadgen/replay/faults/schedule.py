"""Doing faults on time, and undoing them whatever becomes of the run."""

import threading
import time
from collections.abc import Sequence
from typing import Any

from cellcache_loadgen.replay.errors import ReplayError
from cellcache_loadgen.replay.faults.fault import UNDO, Fault, Services, parse_fault
from cellcache_loadgen.replay.settings import ReplaySettings

_UNDONE_AT_THE_END = ("pause", "partition")


class Schedule:
    """Each service has a thread, so that a slow restart delays no fault of another."""

    def __init__(self, faults: Sequence[Fault], services: Services | None) -> None:
        self.faults = faults
        self.done: list[dict[str, Any]] = []
        """The acts that took place: `time`, `act` and `service`."""
        self.problems: list[str] = []
        """The acts that did not."""
        self._services = services
        self._over = threading.Event()
        self._threads: list[threading.Thread] = []

    def start(self, start: float) -> None:
        for service in dict.fromkeys(fault.service for fault in self.faults):
            self._threads.append(threading.Thread(target=self._run, args=(service, start)))
            self._threads[-1].start()

    def finish(self) -> None:
        """Resume what is paused and rejoin what is cut off. What was killed for good stays dead."""
        self._over.set()
        for thread in self._threads:
            thread.join()
        self.done.sort(key=lambda act: act["time"])

    def _run(self, service: str, start: float) -> None:
        steps: list[tuple[float, str, Fault]] = []
        for fault in self.faults:
            if fault.service == service:
                steps.append((fault.start, fault.kind, fault))
                if (undo := UNDO[fault.kind]) and (fault.end is not None or fault.kind in _UNDONE_AT_THE_END):
                    steps.append((threading.TIMEOUT_MAX if fault.end is None else fault.end, undo, fault))
        begun: list[Fault] = []
        for due, act, fault in sorted(steps, key=lambda step: step[0]):
            over = self._over.wait(min(due - (time.monotonic() - start), threading.TIMEOUT_MAX))
            if act != fault.kind:
                if fault in begun:
                    self._act(act, service, start)
            elif over:
                self.problems.append(f"the replay ended before {act}:{service}@{due:g}s; slow it with --rate")
            elif self._act(act, service, start):
                begun.append(fault)

    def _act(self, act: str, service: str, start: float) -> bool:
        assert self._services is not None
        moment = time.monotonic() - start
        try:
            self._services.act(act, service)
        except ReplayError as error:
            self.problems.append(f"{act} of {service} failed: {error}")
            return False
        self.done.append({"time": round(moment, 3), "act": act, "service": service})
        return True


def make_schedule(settings: ReplaySettings, url: str) -> Schedule:
    """Check the settings' faults against the services behind `url`."""
    faults = [parse_fault(text) for text in settings.faults]
    if not faults:
        return Schedule([], None)
    services: Services
    if settings.ready_file:
        from cellcache_loadgen.replay.faults.processes import Processes

        services = Processes(settings.ready_file, url)
    else:
        from cellcache_loadgen.replay.faults.containers import Containers

        services = Containers.find(settings.compose_project, url)
    for fault in faults:
        if fault.service not in services.names:
            raise ReplayError(
                f"--fault: there is no service {fault.service!r};"
                f" choose from {', '.join(sorted(services.names))}"
            )
        services.check(fault)
    return Schedule(faults, services)
