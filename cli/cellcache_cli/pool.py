"""A controller, its cells and perhaps an origin on one machine: their ports, their folder, their lives."""

import fcntl
import os
import socket
import ssl
import sys
import time
import tomllib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

import httpx

from cellcache.errors import CellcacheError
from cellcache_cli.flags import Given
from cellcache_cli.processes import Service, stop
from cellcache_services.runtime.auth import load_token
from cellcache_services.runtime.server import claim_port
from cellcache_services.runtime.settings import ServiceSettings

_START_SECONDS = 120
_START_SECONDS_A_CELL = 10
_POLL_SECONDS = 0.1


class Pool:
    """Add a controller, cells and an origin, then start them. Leaving the context stops them."""

    def __init__(
        self, folder: Path, common: ServiceSettings, public_host: str | None, internal_host: str | None
    ) -> None:
        """The hosts are this machine's names for viewers and for its services; None for its address."""
        self.folder = folder.absolute()
        self.origin: Service | None = None
        self.controller: Service
        self.cells: list[Service] = []
        self.services: list[Service] = []
        self._common = common
        self._public_host = public_host
        self._internal_host = internal_host
        self._lifeline = self.folder / "up.lock"
        self._held = ExitStack()

    def __enter__(self) -> Self:
        try:
            (self.folder / "services").mkdir(parents=True, exist_ok=True)
            lock = self._held.enter_context(self._lifeline.open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._held.close()
            raise CellcacheError(
                f"another `cellcache up` is using {self.folder}; pass another --state-dir"
            ) from None
        except OSError as error:
            raise CellcacheError(f"cannot keep state in {self.folder}: {error.strerror}") from error
        # A service that kept the lock would hold its own lifeline.
        os.register_at_fork(after_in_child=self._held.close)
        self.token = load_token(self._common, create_in=self.folder)
        return self

    def __exit__(self, *_: object) -> None:
        # Cells go first, so that the controller still takes their last reports.
        stop(self.cells)
        stop(self.services)
        self._held.close()

    def add_origin(self, port: int, settings: Given) -> str:
        """Add the built-in origin and return its URL. Only cells call it: on loopback, without TLS."""
        self.origin = self._add("origin", "origin", ServiceSettings.model_construct(), port, settings)
        self.controller.settings["origin"] = self.origin.url
        return self.origin.url

    def add_controller(self, port: int, settings: Given) -> None:
        self.controller = self._add(
            "controller", "controller", self._common, port, self._keeping("controller") | settings
        )

    def add_cell(self, cell_id: str, port: int, settings: Given) -> None:
        cell = self._add(cell_id, "cell", self._common, port, self._keeping(cell_id) | settings)
        cell.settings |= {"id": cell_id, "peer_url": cell.url, "public_url": self.public_url(cell)}
        cell.settings["controller"] = self.controller.url
        cell.settings.setdefault("content_steering_url", self.public_url(self.controller))
        self.cells.append(cell)

    def public_url(self, service: Service) -> str:
        """Where viewers reach a service."""
        return _with_host(service.url, self._public_host)

    def start(self) -> None:
        """Call it before any thread runs, since it may fork."""
        for service in self.services:
            service.start()

    def wait_until_ready(self) -> None:
        """Return once each cell has its plan."""
        deadline = time.monotonic() + _START_SECONDS + _START_SECONDS_A_CELL * len(self.cells)
        # These are our own children on this machine, whatever names their certificate bears.
        unchecked = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        unchecked.check_hostname, unchecked.verify_mode = False, ssl.CERT_NONE
        with httpx.Client(headers=self.token.headers, verify=unchecked, trust_env=False) as client:
            for service in self.services:
                self._await(service, partial(_is_healthy, client, service), deadline)
            self._retire_former_cells(client)
            self._await(self.controller, partial(self._has_settled, client), deadline)

    def describe(self, origin_url: str) -> dict[str, Any]:
        """The ready file's contents."""
        return {
            "controller": self.controller.describe(),
            "cells": [
                {"id": cell.name, "state_dir": str(cell.settings["state_dir"]), **cell.describe()}
                for cell in self.cells
            ],
            "origin": self.origin.describe() if self.origin else {"url": origin_url, "pid": None},
            "token": self.token.secret,
            "pid": os.getpid(),
        }

    def _keeping(self, name: str) -> Given:
        """Settings for a service that has state and knows the token."""
        if self._common.token is not None:
            return {"state_dir": self.folder / name, "token": self.token.secret}
        token_file = self._common.token_file or self.folder / "token"
        return {"state_dir": self.folder / name, "token_file": token_file.absolute()}

    def _add(self, name: str, kind: str, address: ServiceSettings, port: int, settings: Given) -> Service:
        folder = self.folder / "services"
        claim = claim_port(address.host, port) if port else _any_port(address.host, folder / f"{name}.toml")
        port = claim.getsockname()[1]
        if sys.platform == "linux":
            # Here the service can listen on a port that we keep bound, so nobody else is handed it meanwhile.
            self._held.enter_context(claim)
        else:
            claim.close()
        settings = settings | {"host": address.host, "port": port, "lifeline": self._lifeline}
        url = _with_host(address.url(port), self._internal_host if address.tls_cert else None)
        self.services.append(Service(name, kind, url, settings, folder))
        return self.services[-1]

    def _await(self, service: Service, is_ready: Callable[[], bool], deadline: float) -> None:
        while True:
            for other in self.services:
                if ending := other.ending():
                    raise CellcacheError(ending)
            with suppress(httpx.HTTPError):
                if is_ready():
                    return
            if time.monotonic() > deadline:
                raise CellcacheError(f"{service.name} did not become ready; see {service.log}")
            time.sleep(_POLL_SECONDS)

    def _has_settled(self, client: httpx.Client) -> bool:
        """Whether the controller hears every cell, and each has the plan that counts them all."""
        listed = client.get(f"{self.controller.url}/v1/cells").raise_for_status().json()["cells"]
        heard = {cell["id"] for cell in listed if cell["state"] != "silent"}
        health = client.get(f"{self.controller.url}/health").raise_for_status().json()
        return health["settled"] and heard >= {cell.name for cell in self.cells}

    def _retire_former_cells(self, client: httpx.Client) -> None:
        """The controller remembers the cells of an earlier, larger run, and would plan with them."""
        current = {service.config for service in self.services}
        for config in set(self.controller.folder.glob("*.toml")) - current:
            if config.stem != "origin":
                with suppress(httpx.HTTPError):  # It would retire a silent cell by itself, only later.
                    client.delete(f"{self.controller.url}/v1/cells/{config.stem}", timeout=_START_SECONDS)
            config.unlink()


def _with_host(url: str, host: str | None) -> str:
    return str(httpx.URL(url).copy_with(host=host)) if host else url


def _any_port(host: str, earlier_config: Path) -> socket.socket:
    """The service's earlier port if that is free, so that URLs last; else any."""
    try:
        return claim_port(host, tomllib.loads(earlier_config.read_text(encoding="utf-8"))["port"])
    except (OSError, ValueError, KeyError, CellcacheError):
        return claim_port(host, 0)


def _is_healthy(client: httpx.Client, service: Service) -> bool:
    prefix = "" if service.kind == "controller" else "/_cellcache"
    return client.get(f"{service.url}{prefix}/health").is_success
