"""A pool of three cells with routes, in front of an origin that a test scripts."""

import json
import socket
import tomllib
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from cellcache.http.routes import Routes
from cellcache.messages import Rules
from cellcache.placement import Ledger, block_id
from tests.origins.untidy import UntidyOrigin
from tests.support.command import run_cellcache
from tests.support.pool import Pool
from tests.support.running import running_pool


@dataclass
class Stage:
    origin: UntidyOrigin
    pool: Pool
    config: Path

    def cells(self, target, host=""):
        """The cells, with the home of the object's first block last."""
        routes = Routes({"origin": self.origin.url}, tomllib.loads(self.config.read_text()).get("route", []))
        key = routes.read(*target.partition("?")[::2], {"host": host}).key
        rules = Rules(**self.pool.controller.get("/v1/plan").json()["rules"])
        listed = self.pool.controller.get("/v1/cells").json()["cells"]
        ledger = Ledger(listed[0]["id"], listed[0]["capacity"], rules)
        ledger.regroup({cell["id"]: cell["capacity"] for cell in listed}, rules)
        home = ledger.ranking(block_id(key, 0))[0]
        return sorted(self.pool.cells, key=lambda cell: cell.id == home)

    def get(self, target, **headers):
        """Through a cell that is not the home."""
        return self.views(target, 1, **headers)[0]

    def views(self, target, count, **headers):
        """One after another through each cell in turn, beginning away from the home."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        cells = self.cells(target, headers.get("host", ""))
        return [cells[turn % len(cells)].get(target, headers=headers) for turn in range(count)]

    def exchange(self, target, request, half_close=False):
        """All that a cell answers to these bytes, up to its closing the connection."""
        with socket.create_connection(("127.0.0.1", urlsplit(self.cells(target)[0].url).port), 60) as client:
            client.sendall(request.format(target).encode())
            if half_close:
                client.shutdown(socket.SHUT_WR)
            return b"".join(iter(lambda: client.recv(65536), b""))

    def operate(self, *arguments):
        access = "--controller", self.pool.controller.url, "--token", self.pool.token
        return run_cellcache(*arguments, *access, cwd=self.config.parent)

    def preload(self, *paths, **order):
        order |= {"paths": paths, "wait": True}
        return self.pool.controller.post("/v1/preload", token=True, json=order).raise_for_status().json()


def as_toml(*routes):
    lines = [
        ["[[route]]", *(f"{name} = {_value(value)}" for name, value in route.items())] for route in routes
    ]
    return "".join("\n".join(table) + "\n" for table in lines)


def _value(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{name}" = {json.dumps(item)}' for name, item in value.items()) + "}"
    return json.dumps(value)


@contextmanager
def running_stage(origin, folder, routes="", **options):
    (config := folder / "cellcache.toml").write_text(routes)
    options = {"cells": 3, "origin": origin.url, "config": config, "state_dir": folder / "state"} | options
    with running_pool(**options) as pool:
        yield Stage(origin, pool, config)
