"""Real cells joined by an in-memory network that loses, delays and repeats messages."""

import asyncio
import random
import threading
from collections import Counter
from contextlib import contextmanager
from functools import partial

from cellcache.http.heads import Head
from cellcache.http.ranges import parse_range
from cellcache.messages import Charter, Member, Orders
from cellcache.placement import Role
from cellcache.synthetic import content
from cellcache_services.cell.backhaul.upstream import Speed
from cellcache_services.cell.cell import Cell
from cellcache_services.cell.clock import Clock
from cellcache_services.cell.group.peer_connection import Unreachable
from cellcache_services.cell.group.transport import decode_answer, decode_envelope, encode, encode_parts
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.protocol import Ping, Want
from cellcache_services.cell.reading import Reading
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.storage.state import StateDirectory


class Network:
    """A transport. `chaos` is the chance of each of four faults for each message."""

    def __init__(self, seed):
        self.cells = {}
        self.cut_off = set()
        self.deaf = set()
        """Cells that can call, but calls to which are never answered."""
        self.delays = {}
        """Seconds that a call to a cell takes to get there."""
        self.chaos = 0.0
        self.faults = Counter()
        self._random = random.Random(seed)
        self._stragglers = set()

    def send(self, url, envelope):
        return asyncio.create_task(self._exchange(url, envelope))

    async def _exchange(self, url, envelope):
        name, wire = url.removeprefix("http://"), encode(envelope)
        if name in self.deaf:
            await asyncio.Event().wait()
        if name in self.delays:
            await asyncio.sleep(self.delays[name])
        if name in self.cut_off or envelope.sender in self.cut_off or self._strikes("request lost"):
            raise Unreachable("lost")
        if self._strikes("late"):
            self._deliver_later(name, wire)
            raise Unreachable("late")
        if self._strikes("repeated"):
            self._deliver_later(name, wire)
        delivery = self._deliver_later(name, wire, delay=0)
        await asyncio.wait([delivery])
        if delivery.cancelled():
            raise Unreachable("closed")
        answer = delivery.result()
        if self._strikes("answer lost"):
            raise Unreachable("lost")
        return decode_answer(answer)

    async def drain(self):
        while self._stragglers:
            for task in (await asyncio.wait(self._stragglers))[0]:
                assert task.cancelled() or task.result()

    def break_calls_to(self, name):
        for task in self._stragglers:
            if task.get_name() == name:
                task.cancel()

    def _strikes(self, fault):
        struck = self._random.random() < self.chaos
        self.faults[fault] += struck
        return struck

    def _deliver_later(self, name, wire, delay=None):
        async def deliver(seconds):
            await asyncio.sleep(seconds)
            answer = await self.cells[name].peers.answer(decode_envelope(wire))
            return b"".join(map(bytes, encode_parts(answer)))

        task = asyncio.create_task(
            deliver(self._random.uniform(0, 0.15) if delay is None else delay), name=name
        )
        self._stragglers.add(task)
        task.add_done_callback(self._stragglers.discard)
        return task


class Response:
    is_whole, digest, finished = False, "", None

    def __init__(self, body, span, tag, now, library):
        self._library = library
        self.status, self.length = 206, span.stop - span.start
        self.headers = {
            "etag": tag,
            "cache-control": f"max-age={library.max_age}",
            "content-range": span.content_range(len(body)),
        }
        self.fields = tuple(self.headers.items())
        self.requested = self.received = now
        self._content = body[span.start : span.stop]

    async def read(self, limit):
        await asyncio.sleep(self._library.pause)
        chunk, self._content = self._content[: min(limit, 300_000)], self._content[min(limit, 300_000) :]
        return chunk

    def close(self):
        pass

    abort = close


class Library:
    """Stands in for the origin. Each object has numbered editions."""

    def __init__(self, sizes):
        self.sizes = sizes
        self.editions = Counter()
        self.max_age = 2_000_000_000
        self.pause = 0
        """Seconds before each part of a response."""
        self.bytes_sent = 0

    def body(self, path, edition=None):
        edition = self.editions[path] if edition is None else edition
        return bytes(content(f"{path} {edition}", self.sizes[path], 0, self.sizes[path]))


class Backhaul:
    """Stands in for one cell's way to the origin."""

    def __init__(self, library):
        self.speed, self.clock = Speed(), Clock()
        self._library = library

    async def ask(self, method, target, headers, **_):
        library = self._library
        body = library.body(target)
        span = parse_range(headers["range"]).span(len(body))
        library.bytes_sent += span.stop - span.start
        return Response(body, span, f'"{library.editions[target]}"', self.clock.now(), library)


class MemoryGroup:
    def __init__(self, folder, count, library, seed=0, **settings):
        self.network, self.library = Network(seed), library
        self.cells = self.network.cells
        self._states, self._groups, self._version = [], {}, 0
        for name in (f"cell-{number}" for number in range(1, count + 1)):
            options = {
                "repair_after": 0,
                "repair_rate": 0,
                "sweep_seconds": 3600,
                "memory": "2MiB",
            } | settings
            configured = CellSettings(controller="http://unused", state_dir=folder / name, **options)
            self._states.append(state := StateDirectory(configured.state_dir))
            self.cells[name] = Cell(name, configured, state, self.network, Backhaul(library), Metrics())

    async def __aenter__(self):
        for name, cell in self.cells.items():
            cell.start(f"http://{name}")
            await cell.store.loaded.wait()
        return self

    async def __aexit__(self, *_):
        await self.network.drain()
        for cell, state in zip(self.cells.values(), self._states, strict=True):
            await cell.stop()
            state.close()

    async def restart(self, name):
        """End a cell with no time to finish anything, and start another on its directory."""
        old, number = self.cells[name], list(self.cells).index(name)
        self.network.cut_off.add(name)
        self.network.break_calls_to(name)
        await old.background.stop()
        await old.store.settled()
        await old.store.close()
        self._states[number].close()
        self._states[number] = state = StateDirectory(old.settings.state_dir)
        self.cells[name] = new = Cell(
            name, old.settings, state, self.network, Backhaul(self.library), Metrics()
        )
        self.network.cut_off.discard(name)
        new.start(f"http://{name}")

    @contextmanager
    def stalled_disk(self, name):
        """Every read and write of a piece blocks."""
        disk, moving = self.cells[name].store.disk, threading.Event()
        self.cells[name].store._checked.clear()  # as if the page cache had lost them
        for method in ("check", "write"):
            setattr(
                disk,
                method,
                partial(lambda real, *given: moving.wait() and real(*given), getattr(disk, method)),
            )
        try:
            yield
        finally:
            moving.set()

    async def plan(self, rules, *groups, draining=()):
        self._version += 1
        for names in groups or [list(self.cells)]:
            members = [self._member(name, name in draining) for name in names]
            for name in names:
                former = self._groups.get(name, [])
                charter = Charter(
                    tag=str(self._version), plan_version=self._version, strategy="test", rules=rules,
                    group=members, former=former,
                )  # fmt: skip
                self._groups[name] = members
                await self.cells[name].obey(Orders(charter=charter))

    async def read(self, name, path):
        cell = self.cells[name]
        reading, body = Reading(cell.objects, Want(path, path)), b""
        try:
            head = await reading.open(None)
            assert isinstance(head, Head), head
            while len(body) < head.size:
                body += b"".join(map(bytes, await reading.read(len(body), head.size)))
            return body
        finally:
            reading.close(finished=True)

    async def rest(self):
        """Wait for the work that reads have left behind."""
        for cell in [*self.cells.values()] * 2:
            await self.network.drain()
            await cell.settle()

    async def settle(self):
        """Heal the network and sweep until nothing changes any more."""
        self.network.chaos = 0
        live = [cell for name, cell in self.cells.items() if name not in self.network.cut_off]
        for _ in range(10):
            await self.rest()
            before = await self.holdings()
            await asyncio.gather(*(cell.peers.greet(len(self.cells)) for cell in live))
            for cell in live:
                await cell.peers.call_all(cell.membership.urls, Ping())
                cell.membership.review()
            for cell in live:
                await cell.settle()
                await cell.sweep.run()
            if before == await self.holdings() and not any(cell.sweep.pending for cell in live):
                return
        raise AssertionError("the group never came to rest")

    async def holdings(self):
        """Each live cell's manifests, by slot."""
        return {
            name: {
                slot: piece.manifest
                for slot in cell.store.slots(*Role)
                if (piece := await cell.store.check(slot))
            }
            for name, cell in self.cells.items()
            if name not in self.network.cut_off
        }

    def _member(self, name, draining):
        url, capacity = f"http://{name}", self.cells[name].settings.capacity
        return Member(id=name, peer_url=url, public_url=url, capacity=capacity, draining=draining)
