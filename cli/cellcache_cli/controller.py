"""An operator's calls to a running controller."""

import ssl
from pathlib import Path
from typing import Any

import httpx
from pydantic import BaseModel, Field, FilePath

from cellcache.errors import CellcacheError
from cellcache_cli.options import DEFAULT_CONTROLLER, DEFAULT_STATE_DIR
from cellcache_services.runtime.tls import trusting

_CONNECT_SECONDS = 5
_ANSWER_SECONDS = 120
_START_ONE = "run `cellcache up`, or pass --controller"


class ControllerApi(BaseModel):
    """Where the controller is, and how to be trusted by it. Each field is a flag."""

    controller: str = Field(
        default=DEFAULT_CONTROLLER, description="The controller's URL, or its replicas' with commas between."
    )
    token: str | None = Field(default=None, repr=False, description="The controller's token.")
    token_file: Path | None = Field(
        default=None, description=f"A file that holds the token. Default: {DEFAULT_STATE_DIR}/token."
    )
    tls_ca: FilePath | None = Field(default=None, description="PEM certificates to trust.")

    def call(self, method: str, route: str, body: object = None, *, patient: bool = False) -> Any:
        """The JSON that the first replica to answer gives. A refusal is raised in the controller's words."""
        token = self._token()
        headers = {b"Authorization": f"Bearer {token}".encode()} if token else {}
        timeout = httpx.Timeout(None if patient else _ANSWER_SECONDS, connect=_CONNECT_SECONDS)
        fault, advice = "no URL was given", _START_ONE
        with httpx.Client(headers=headers, timeout=timeout, verify=self._trust(), trust_env=False) as client:
            for url in filter(None, (url.strip().rstrip("/") for url in self.controller.split(","))):
                url = url if "://" in url else f"http://{url}"
                try:
                    return _read(client.request(method, url + route, json=body), url, bool(token))
                except httpx.LocalProtocolError:
                    raise CellcacheError("the token must be printable ASCII, without spaces") from None
                except (httpx.HTTPError, httpx.InvalidURL) as error:
                    fault, advice = str(error) or type(error).__name__, _advice(error, url)
        raise CellcacheError(f"no controller answers at {self.controller} ({fault}); {advice}")

    def _token(self) -> str | None:
        """The token given, else the one in the file, else that of an `up` run in this folder."""
        if self.token:
            return self.token
        path = self.token_file or DEFAULT_STATE_DIR / "token"
        try:
            return path.read_text(encoding="utf-8-sig", errors="replace").strip()
        except OSError as error:
            if self.token_file is None:
                return None
            raise CellcacheError(f"cannot read the token file {path}: {error.strerror}") from error

    def _trust(self) -> ssl.SSLContext:
        # Loading the system's certificates is slow, and plain HTTP needs none.
        return (
            trusting(self.tls_ca) if "https:" in self.controller else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        )


def _advice(error: Exception, url: str) -> str:
    """What to do about a call that got no answer."""
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return "use a name that its certificate has, and pass --tls-ca for a certificate of your own"
    if url.startswith("http:") and isinstance(error, httpx.RemoteProtocolError | httpx.ReadError):
        return "if it has a certificate, pass --controller with https://"
    return _START_ONE


def _read(response: httpx.Response, url: str, sent_token: bool) -> Any:
    if response.status_code == 204:
        return None
    if response.status_code == 401:
        problem = "refused the token" if sent_token else "needs its token"
        raise CellcacheError(f"the controller at {url} {problem}; pass --token-file or set CELLCACHE_TOKEN")
    try:
        document = response.json()
        if response.is_success:
            return document
        raise CellcacheError(document["detail"])
    except (ValueError, KeyError, TypeError):
        raise CellcacheError(
            f"{url} answered {response.status_code}, and not as a controller does; check --controller"
        ) from None


def as_location(text: str) -> str:
    """A path or URL as typed. A path may lack its first slash."""
    if not text:
        raise CellcacheError("the path is empty; write one like /films/a.mp4")
    return text if text.startswith(("/", "http://", "https://")) else f"/{text}"
