"""Where a replay sends its load, from its settings, a token file and a ready file."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from cellcache_loadgen.replay.errors import ReplayError
from cellcache_loadgen.replay.settings import ReplaySettings
from cellcache_loadgen.replay.trust import trusting


@dataclass(frozen=True)
class Addresses:
    """Exactly one of `controller` and `target` is set."""

    controller: str | None
    target: str | None
    origin: str | None
    token: str | None = field(repr=False)
    tls_ca: str | None
    fields: bytes = field(repr=False)
    """Header lines for each request for content."""


def find_addresses(settings: ReplaySettings) -> Addresses:
    """Flags win over the ready file."""
    ready = read_ready_file(settings.ready_file) if settings.ready_file else {}
    target = _url("--target", settings.target)
    controller = None if target else _url("--controller", settings.controller or _url_in(ready, "controller"))
    if not (controller or target):
        raise ReplayError("say where to send the load: --controller URL, --ready-file FILE or --target URL")
    token = settings.token or (_token_in(settings.token_file) if settings.token_file else ready.get("token"))
    if token and not re.fullmatch(r"[!-~]+", token := token.strip()):
        raise ReplayError("the token has spaces or characters that a header cannot carry; check --token")
    if settings.tls_ca:
        try:
            trusting(str(settings.tls_ca))
        except OSError as error:
            raise ReplayError(f"--tls-ca {settings.tls_ca} cannot be read: {error.strerror}") from None
    return Addresses(
        controller=controller,
        target=target,
        origin=_url("--origin", settings.origin or _url_in(ready, "origin")),
        token=token or None,
        tls_ca=str(settings.tls_ca) if settings.tls_ca else None,
        fields=b"".join(_field(f"{name}: {value}") for name, value in settings.header.items()),
    )


def read_ready_file(path: Path) -> dict[str, Any]:
    try:
        ready = json.loads(path.read_bytes())
    except OSError as error:
        raise ReplayError(f"--ready-file {path}: {error.strerror}; is `cellcache up` running?") from None
    except ValueError:
        ready = None
    if not isinstance(ready, dict) or not _url_in(ready, "controller"):
        raise ReplayError(f"{path} is not a ready file; pass the one that `cellcache up --ready-file` wrote")
    return ready


def _url_in(ready: dict[str, Any], service: str) -> str | None:
    entry = ready.get(service)
    return entry.get("url") if isinstance(entry, dict) else None


def _token_in(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise ReplayError(f"--token-file {path} cannot be read: {error.strerror}") from None


def _url(option: str, text: str | None) -> str | None:
    if not text:
        return None
    url = text.strip() if "://" in text else f"http://{text.strip()}"
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        parts.netloc.encode("idna")
    except ValueError:
        sound = False
    if not sound or re.search(r"[^!-~]|[?#@]", url):
        raise ReplayError(f"{option} is not a usable URL; write one like http://127.0.0.1:8000")
    return url.rstrip("/")


def _field(text: str) -> bytes:
    if not (match := re.fullmatch(r"([\w!#$%&'*+.^`|~-]+):\s*([\t -~]*)", text.strip(), re.ASCII)):
        raise ReplayError(f"--header {text.partition(':')[0]!r} is not a header; write it as 'Name: value'")
    return f"{match[1]}: {match[2]}\r\n".encode()
