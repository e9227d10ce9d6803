"""The name and the URLs that a cell announces."""

import fcntl
import re
import socket
import struct
import sys
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from cellcache_services.cell.settings import CellSettings

_SIOCGIFADDR = 0x8915


class Identity(NamedTuple):
    """How others know a cell."""

    id: str
    public_url: str
    peer_url: str

    @classmethod
    def of(cls, settings: CellSettings, port: int) -> "Identity":
        host = re.sub(r"[^A-Za-z0-9-]", "", socket.gethostname().partition(".")[0])[:50].strip("-") or "cell"
        url = settings.peer_url or settings.url(port)
        identity = cls(settings.id or f"{host}-{port}", settings.public_url or url, url)
        return identity.renewed(settings) if finds_own_address(settings) else identity

    def renewed(self, settings: CellSettings) -> "Identity":
        """With the machine's address as it is now. It may block on a name lookup."""
        announced = urlsplit(self.peer_url)
        address = _address_towards_controller(settings)
        if address is None and not _is_still_ours(announced.hostname or ""):
            address = _main_address()
        if address is None:
            return self
        url = settings.model_copy(update={"host": address}).url(announced.port)
        return Identity(self.id, settings.public_url or url, url)


def finds_own_address(settings: CellSettings) -> bool:
    return settings.host in ("0.0.0.0", "::") and bool(settings.controller) and not settings.peer_url


def _address_towards_controller(settings: CellSettings) -> str | None:
    """This machine's address on the route there, unless that is loopback. Connecting UDP sends nothing."""
    wanted = socket.AF_UNSPEC if settings.host == "::" else socket.AF_INET
    for url in settings.controller:
        with suppress(OSError, UnicodeError):
            found = socket.getaddrinfo(urlsplit(url).hostname, 80, wanted, socket.SOCK_DGRAM)
            for family, kind, _, _, there in found:
                with suppress(OSError), socket.socket(family, kind) as probe:
                    probe.connect(there)
                    if not ip_address(here := probe.getsockname()[0]).is_loopback:
                        return here
    return None


def _is_still_ours(address: str) -> bool:
    """Whether an address may stay, so that a lookup that fails for a moment changes nothing."""
    with suppress(OSError), socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as probe:
        probe.bind((address, 0))
        return not ip_address(address).is_loopback
    return False


def _main_address() -> str | None:
    """The IPv4 address of the interface with the default route, or else of the first one that has any."""
    if sys.platform != "linux":
        with suppress(OSError):
            return socket.gethostbyname(socket.gethostname())
        return None
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        routes = [line.split() for line in Path("/proc/net/route").read_text().splitlines()[1:]]
        for interface, *_ in sorted(routes, key=lambda route: route[1] != "00000000"):
            with suppress(OSError):
                request = struct.pack("256s", interface.encode())
                address = ip_address(fcntl.ioctl(probe, _SIOCGIFADDR, request)[20:24])
                if not address.is_loopback:
                    return str(address)
    return None
