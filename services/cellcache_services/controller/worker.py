"""Making a plan in a process of its own, so that redirects go on and the memory is given back."""

import asyncio
import os
import pickle
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace

from sqlalchemy import URL, Connection

from cellcache.errors import CellcacheError
from cellcache.planning import History, Options, Site, make_plan
from cellcache_services.controller.errors import PlanFailed
from cellcache_services.controller.issued import IssuedPlan, expand_preloads, former_groups
from cellcache_services.controller.store import history, plans, surroundings
from cellcache_services.controller.store.database import connect


@dataclass(frozen=True)
class Job:
    """All that a plan depends on, beside what the database holds."""

    strategy: str
    options: Options
    sites: tuple[Site, ...]
    holding: frozenset[str]
    """The cells that hold blocks."""
    history_rows: int


def read_inputs(connection: Connection, job: Job) -> tuple[History, IssuedPlan | None]:
    past = History.from_rows(history.read(connection, job.history_rows))
    if len(past):
        past = replace(past, surroundings=surroundings.read(connection, job.history_rows))
    return past, plans.read(connection)


def issue(job: Job, past: History, previous: IssuedPlan | None) -> str:
    """The next plan, as it is stored."""
    began = time.time()
    plan = make_plan(job.strategy, past, job.sites, job.options, previous.plan if previous else None)
    now = time.time()
    return IssuedPlan(
        plan=plan,
        made=now,
        seconds=now - began,
        former=former_groups(plan, previous, job.holding, now) if previous else [],
        preloads=expand_preloads(plan, past),
    ).model_dump_json()


async def issue_in_worker(job: Job, database: URL, timeout: float) -> str:
    pipe = asyncio.subprocess.PIPE
    # -P keeps the working folder off the path, where an operator's `random.py` would shadow Python's.
    worker = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, start_new_session=True
    )
    assert worker.stdin and worker.stdout
    try:
        async with asyncio.timeout(timeout):
            worker.stdin.write(pickle.dumps((job, database)))
            answer = (await worker.stdout.read()).decode()
            status = await worker.wait()
    except TimeoutError:
        raise PlanFailed(
            f"it took over {timeout:g} s; raise --plan-timeout or lower --history-rows"
        ) from None
    finally:
        worker.stdin.close()
        with suppress(ProcessLookupError):
            worker.kill()
    if status < 0:
        raise PlanFailed(f"its process got signal {-status}; if memory ran out, lower --history-rows")
    if status:
        raise PlanFailed(answer or "the controller's log has the cause")
    return answer


def _work() -> None:
    job, database = pickle.load(sys.stdin.buffer)
    answer, sys.stdout = sys.stdout.buffer, sys.stderr  # a strategy may print
    threading.Thread(target=_end_with_controller, daemon=True).start()
    try:
        with connect(database).begin() as connection:
            inputs = read_inputs(connection, job)
        text, status = issue(job, *inputs), 0
    except CellcacheError as error:
        text, status = str(error), 1
    answer.write(text.encode())
    answer.flush()
    os._exit(status)


def _end_with_controller() -> None:
    """The controller keeps standard input open for as long as it lives and wants the plan."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    _work()
