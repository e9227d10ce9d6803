"""Under which paths a trace's objects are asked for: their own, or those of synthetic stand-ins."""

import re
import string
from typing import Literal
from urllib.parse import quote

import httpx

from cellcache import synthetic
from cellcache_loadgen.replay.addresses import Addresses
from cellcache_loadgen.replay.errors import ReplayError
from cellcache_loadgen.replay.trust import trusting
from cellcache_loadgen.traces import Trace

_PROBE = "cellcache-replay-probe", 64
_PROBED_OBJECTS = 5
_LEAVE_NO_TRACE = {"Cache-Control": "no-store", "Cellcache-Report": "no"}
_AUTHORITY = re.compile(r"^https?://[^/?]*", re.IGNORECASE)
_KEPT = string.punctuation.replace("#", "")

Naming = Literal["synthetic", "paths"]


def own_path(name: str) -> str:
    """A name as a request's target. A proxy's log has whole URLs, whose host is dropped."""
    path = quote(_AUTHORITY.sub("", name), safe=_KEPT, errors="replace")
    return path if path.startswith("/") else f"/{path}"


def choose_naming(trace: Trace, url: str, addresses: Addresses, timeout: float) -> Naming:
    """Ask the cache at `url` what its origin has: the trace's paths if it can, else synthetic objects."""
    names = [trace.objects[number] for number in trace.most_asked(_PROBED_OBJECTS)]
    paths = [path for name in names if (path := own_path(name)) != "/" and not synthetic.parse(path)]
    fields = dict(line.split(": ", 1) for line in addresses.fields.decode().split("\r\n") if line)
    with httpx.Client(
        headers=fields | _LEAVE_NO_TRACE, verify=trusting(addresses.tls_ca), timeout=timeout, trust_env=False
    ) as client:

        def ask(path: str, length: int) -> tuple[int, bytes]:
            with client.stream("GET", url + path, headers={"Range": f"bytes=0-{length - 1}"}) as response:
                return response.status_code, next(response.iter_bytes(length), b"")

        try:
            status, body = ask(synthetic.path_for(*_PROBE), _PROBE[1])
            ours = body == synthetic.content(*_PROBE)
            if ours and not any(name.startswith("/") or "." in name for name in names):
                return "synthetic"
            for path in paths:
                if (status := ask(path, 1)[0]) in (200, 206):
                    return "paths"
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            advice = "; inside Compose, pass --network peer" if addresses.controller else ""
            raise ReplayError(
                f"{url} cannot be reached: {str(error) or type(error).__name__}{advice}"
            ) from None
    if ours:
        return "synthetic"
    if status >= 500:
        raise ReplayError(f"{url} answers {status}, so its origin cannot be reached; check the origin's URL")
    raise ReplayError(
        f"the origin behind {url} has neither synthetic objects nor the trace's own, such as"
        f" {own_path(names[0])[:80]} (status {status}); use cellcache's origin, or pass --objects paths"
    )
