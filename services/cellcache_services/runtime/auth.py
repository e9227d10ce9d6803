"""The token: where it comes from, and how a request shows it."""

import hmac
import os
import re
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from cellcache.errors import CellcacheError
from cellcache_services.runtime.settings import ServiceSettings

REFUSAL = "this route needs the header `Authorization: Bearer <token>`"
CHALLENGE = {"WWW-Authenticate": "Bearer"}


class TokenError(CellcacheError):
    """A token that is missing or cannot be used."""


class Token:
    """The shared secret. Its `repr` hides it, so that it stays out of logs."""

    def __init__(self, secret: str) -> None:
        if not re.fullmatch(r"[!-~]+", secret):
            raise TokenError("the token must be printable ASCII, without spaces, and not empty")
        self.secret = secret
        self.headers = {"Authorization": f"Bearer {secret}"}

    def check(self, authorization: str | bytes | None) -> bool:
        """Whether an `Authorization` value shows this token. Compares in constant time."""
        if isinstance(authorization, str):
            authorization = authorization.encode(errors="replace")
        scheme, _, shown = (authorization or b"").partition(b" ")
        return scheme.lower() == b"bearer" and hmac.compare_digest(shown.strip(), self.secret.encode())

    def __repr__(self) -> str:
        return "Token(…)"


def load_token(settings: ServiceSettings, create_in: Path | None = None) -> Token:
    """The token of the settings. Given `create_in`, a state folder, a missing one is made and kept."""
    if settings.token is not None:
        return Token(settings.token.get_secret_value())
    path = settings.token_file or (create_in / "token" if create_in else None)
    if path is None:
        raise TokenError("no token; pass --token-file, or set CELLCACHE_TOKEN to the controller's token")
    try:
        if create_in is not None and not path.exists():
            _create(path)
        return Token(path.read_text(errors="replace").strip())
    except OSError as error:
        raise TokenError(f"cannot use the token file {path}: {error.strerror}") from error


def _create(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:
        print(secrets.token_hex(24), file=draft, flush=True)
        os.fsync(draft.fileno())
        # A link appears whole and never replaces: of replicas that start together, the first wins.
        with suppress(FileExistsError):
            os.link(draft.name, path)


_bearer = HTTPBearer(auto_error=False, description="The controller's token.")


async def require_token(
    request: Request, _documented: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> None:
    """A FastAPI dependency that answers 401 unless the request shows the token given to `create_app`."""
    if not request.app.state.token.check(request.headers.get("authorization")):
        raise HTTPException(401, REFUSAL, CHALLENGE)
