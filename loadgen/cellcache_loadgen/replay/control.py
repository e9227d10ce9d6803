"""What a replay asks of the controller and the origin besides content."""

import contextlib
import time
import uuid
from dataclasses import dataclass
from typing import Any

import httpx
import numpy as np

from cellcache.messages import MAX_BATCH, MAX_TARGET, Counters
from cellcache_loadgen.replay.addresses import Addresses
from cellcache_loadgen.replay.errors import ReplayError
from cellcache_loadgen.replay.script import is_cell_id, user_id
from cellcache_loadgen.replay.trust import trusting
from cellcache_loadgen.traces import Trace

_PLANNING_SECONDS = 600
_PRELOAD_PATIENCE = 30
"""Seconds without a byte preloaded, after which the replay goes ahead."""
_REPORT_BYTES = 1 << 20


@dataclass(frozen=True)
class Snapshot:
    """The counters at one moment. None where their keeper is not known, or did not answer."""

    totals: Counters | None
    cells: dict[str, Counters]
    origin: dict[str, int] | None


class Control:
    """A client of the routes under `/v1/`, and of the origin's counters."""

    def __init__(self, addresses: Addresses) -> None:
        self._addresses = addresses
        self._origin: str | None = None
        self._client = httpx.Client(verify=trusting(addresses.tls_ca), timeout=30, trust_env=False)

    def close(self) -> None:
        self._client.close()

    def stats(self, *, fresh: bool = False) -> dict[str, Any]:
        stats = self._ask("GET", "/v1/stats", params={"fresh": fresh})
        if not isinstance(stats, dict) or not {"totals", "cells"} <= stats.keys():
            raise self._no_controller()
        return stats

    def watch_origin(self, url: str) -> bool:
        """Have snapshots read this origin's counters, if it shows any."""
        self._origin = url.rstrip("/")
        if self._origin_counters() is None:
            self._origin = None
        return self._origin is not None

    def a_peer_url(self) -> str:
        """Where one cell is within the pool's own network. Only a redirect tells."""
        url = self._addresses.controller
        try:
            response = self._client.get(f"{url}/watch/", headers={"Cellcache-Network": "peer"})
            return response.headers["location"].rstrip("/")
        except (httpx.HTTPError, KeyError):
            raise ReplayError(
                f"the controller at {url} redirects to no cell; see `cellcache status`"
            ) from None

    def snapshot(self) -> Snapshot:
        totals, cells = None, {}
        if self._addresses.controller:
            with contextlib.suppress(ReplayError):
                stats = self.stats(fresh=True)
                totals = Counters(**stats["totals"])
                cells = {cell["id"]: Counters(**cell["counters"]) for cell in stats["cells"]}
        return Snapshot(totals, cells, self._origin_counters())

    def train(self, training: Trace, paths: list[str], sizes: list[int] | None) -> None:
        """Post the rows as history that has just ended, plan from it, and wait for the plan's preloads."""
        times = np.maximum(training.time + (time.time() - training.time[-1]), 0)
        batch: list[dict[str, Any]] = []
        weight = 0
        for row in range(len(training)):
            number = int(training.object[row])
            if len(paths[number]) > MAX_TARGET:
                continue
            size = sizes[number] if sizes else None
            batch.append({"time": times[row], "object": paths[number], "size": size} | _viewer(training, row))
            weight += len(paths[number]) + len(batch[-1]["user"])
            if len(batch) == MAX_BATCH or weight > _REPORT_BYTES:
                self._report(batch)
                batch, weight = [], 0
        if batch:
            self._report(batch)
        self._ask("POST", "/v1/plan", timeout=_PLANNING_SECONDS)
        self._wait_for_preloads()

    def _report(self, requests: list[dict[str, Any]]) -> None:
        self._ask("POST", "/v1/requests", json={"id": uuid.uuid4().hex, "requests": requests})

    def _wait_for_preloads(self) -> None:
        preloaded, deadline = -1, 0.0
        while True:
            stats = self.stats(fresh=True)
            live = [cell for cell in stats["cells"] if cell["state"] == "live"]
            if stats["totals"]["preload_bytes"] != preloaded:
                preloaded, deadline = stats["totals"]["preload_bytes"], time.monotonic() + _PRELOAD_PATIENCE
            if all(cell["preloaded"] for cell in live) or time.monotonic() > deadline:
                return
            time.sleep(0.1)

    def _origin_counters(self) -> dict[str, int] | None:
        if self._origin is None:
            return None
        try:
            counters = (
                self._client.get(f"{self._origin}/_cellcache/stats", timeout=5).raise_for_status().json()
            )
            return {name: int(counters[name]) for name in ("requests", "bytes_sent")}
        except (httpx.HTTPError, ValueError, LookupError, TypeError):
            return None

    def _ask(self, method: str, path: str, **options: Any) -> Any:
        url, token = self._addresses.controller, self._addresses.token
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        try:
            response = self._client.request(method, f"{url}{path}", headers=headers, **options)
        except httpx.HTTPError as error:
            cause = str(error) or type(error).__name__
            raise ReplayError(
                f"no controller answers at {url} ({cause}); start one with `cellcache up`"
            ) from None
        if response.status_code in (401, 403):
            raise ReplayError(f"the controller at {url} refuses the token; pass its own with --token-file")
        try:
            body = response.json()
        except ValueError:
            raise self._no_controller() from None
        if response.status_code == 404:
            raise self._no_controller()
        if not response.is_success:
            detail = body.get("detail") if isinstance(body, dict) else response.reason_phrase
            raise ReplayError(
                f"the controller answered {method} {path} with {response.status_code}: {detail}"
            )
        return body

    def _no_controller(self) -> ReplayError:
        return ReplayError(
            f"{self._addresses.controller} is no cellcache controller; for any other server use --target"
        )


def _viewer(trace: Trace, row: int) -> dict[str, Any]:
    viewer: dict[str, Any] = {"user": user_id(trace, trace.user[row])}
    if trace.cell is not None and trace.cell[row] >= 0 and is_cell_id(cell := trace.cells[trace.cell[row]]):
        viewer["cell"] = cell
    if trace.type is not None and trace.type[row] >= 0:
        viewer["type"] = trace.types[trace.type[row]][:64]
    if trace.position is not None and not np.isnan(trace.position[row]).any():
        viewer["position"] = trace.position[row].tolist()
    return viewer
