"""Running a script in a thread or in several processes, while the caller watches."""

import asyncio
import contextlib
import ctypes
import multiprocessing
import signal
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from typing import Any

from cellcache_loadgen.replay.errors import ReplayError
from cellcache_loadgen.replay.loops import send
from cellcache_loadgen.replay.script import Script
from cellcache_loadgen.replay.tally import Tally

_TICK_SECONDS = 0.1
_SPAWN = multiprocessing.get_context("spawn")  # the caller has threads, polars' among them


class _Gauge(ctypes.Structure):
    """Memory that one sender shares with the caller."""

    _fields_ = (("requests", ctypes.c_int64), ("errors", ctypes.c_int64), ("stop", ctypes.c_bool))


def run_script(
    script: Script, processes: int, on_start: Callable[[float], None], on_progress: Callable[[int, int], None]
) -> tuple[Tally, bool]:
    """The tally, and whether Ctrl-C cut the run short. `on_progress` is given requests and errors so far."""
    shares = script.shares(processes)
    gauges = [_SPAWN.RawValue(_Gauge) for _ in shares]
    pipes, senders = [], []
    total, interrupted = Tally(), False
    try:
        for share, gauge in zip(shares, gauges, strict=True):
            ours, theirs = _SPAWN.Pipe()
            pipes.append(ours)
            senders.append(_start(share, gauge, theirs, alone=len(shares) == 1))
        for pipe in pipes:
            pipe.recv()
        start = time.monotonic()
        for pipe in pipes:
            pipe.send(start)
        on_start(start)
        waiting = list(pipes)
        while waiting:
            try:
                wait(waiting, _TICK_SECONDS)
                for pipe in [pipe for pipe in waiting if pipe.poll()]:
                    total.add(pipe.recv())
                    waiting.remove(pipe)
                on_progress(sum(gauge.requests for gauge in gauges), sum(gauge.errors for gauge in gauges))
            except KeyboardInterrupt:
                if interrupted:
                    raise
                interrupted = True
                for gauge in gauges:
                    gauge.stop = True
    except (EOFError, ConnectionError):
        raise ReplayError("a sender ended before its work was done; if memory ran out, use --limit") from None
    finally:
        for gauge, pipe in zip(gauges, pipes, strict=False):
            gauge.stop = True
            pipe.close()
        for sender in senders:
            sender.join(timeout=5)
    return total, interrupted


def _start(script: Script, gauge: _Gauge, pipe: Connection, *, alone: bool) -> Any:
    if alone:
        thread = threading.Thread(target=_send, args=(script, gauge, pipe), daemon=True)
        thread.start()
        return thread
    process = _SPAWN.Process(target=_send_in_process, args=(script, gauge, pipe), daemon=True)
    process.start()
    pipe.close()
    return process


def _send_in_process(script: Script, gauge: _Gauge, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller decides what Ctrl-C means
    _send(script, gauge, pipe)


def _send(script: Script, gauge: _Gauge, pipe: Connection) -> None:
    def go_on(tally: Tally) -> bool:
        gauge.requests, gauge.errors = tally.requests, tally.errors.total()
        return not (gauge.stop or pipe.poll())  # the pipe reads as closed once the caller is gone

    with (
        pipe,
        contextlib.suppress(EOFError, ConnectionError),
        asyncio.Runner(loop_factory=_new_loop) as runner,
    ):
        runner.get_loop()
        pipe.send("ready")
        tally = runner.run(send(script, pipe.recv(), go_on))
        go_on(tally)
        pipe.send(tally)


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()
