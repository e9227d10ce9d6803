"""What every service inherits: the token, limits, problem documents and TLS."""

import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest
from fastapi import Depends, Request

from cellcache.sizes import KIB
from cellcache_loadgen.launch import CELLCACHE
from cellcache_services.runtime.auth import Token, load_token, require_token
from cellcache_services.runtime.server import create_app
from cellcache_services.runtime.settings import ServiceSettings
from cellcache_services.runtime.tls import client_context
from tests.support.command import reserved_port
from tests.support.running import running_origin


@pytest.fixture
async def client():
    app = create_app("test", token=Token("secret"), max_body=1000)

    @app.post("/guarded", dependencies=[Depends(require_token)])
    async def guarded() -> None: ...

    @app.post("/numbers")
    async def numbers(values: list[int]) -> int:
        return 100 // len(values)

    @app.post("/bytes")
    async def count(request: Request) -> int:
        return len(await request.body())

    transport = httpx.ASGITransport(app, raise_app_exceptions=False)
    async with httpx.AsyncClient(transport=transport, base_url="http://test") as client:
        yield client


@pytest.fixture(scope="module")
def origin():
    with running_origin() as running:
        yield running


def exchange(origin, *chunks):
    """Send raw bytes, and return all that comes back before the service closes."""
    answer = b""
    with socket.create_connection(("127.0.0.1", httpx.URL(origin.url).port), 30) as connection:
        with suppress(ConnectionError):
            for chunk in chunks:
                connection.sendall(chunk)
        with suppress(ConnectionError):
            while data := connection.recv(65536):
                answer += data
    return answer


@pytest.mark.parametrize(
    ("shown", "status"),
    [
        (b"Bearer secret", 200),
        (b"bearer secret", 200),
        (b"Bearer secre", 401),
        (b"secret", 401),
        (b"Bearer \xff", 401),
        (b"", 401),
    ],
)
async def test_only_the_token_opens_a_guarded_route(client, shown, status):
    assert (await client.post("/guarded", headers={b"Authorization": shown})).status_code == status


def test_replicas_that_start_together_make_one_private_token(tmp_path):
    with ThreadPoolExecutor(8) as threads:
        tokens = list(threads.map(lambda _: load_token(ServiceSettings(), tmp_path), range(8)))
    assert len({token.secret for token in tokens}) == 1
    assert (tmp_path / "token").stat().st_mode & 0o077 == 0
    assert tokens[0].secret not in repr(tokens[0])


@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        ("/numbers", b'["x"]', 422),
        ("/numbers", b"[]", 500),
        ("/numbers", b" " * 1001, 413),
        ("/none", b"", 404),
    ],
    ids=["invalid", "crash", "too large", "unknown"],
)
async def test_every_error_is_a_problem_document(client, path, body, status):
    response = await client.post(path, content=body, headers={"Content-Type": "application/json"})
    assert response.headers["content-type"] == "application/problem+json"
    assert response.status_code == response.json()["status"] == status


@pytest.mark.parametrize("path", ["/numbers", "/bytes"])
async def test_a_chunked_body_is_held_to_the_limit_too(client, path):
    async def chunks():
        for _ in range(100):
            yield b" " * 100

    assert (await client.post(path, content=chunks())).status_code == 413


def test_large_cookies_pass_and_larger_heads_do_not(origin):
    with httpx.Client(base_url=origin.url) as client:
        for _ in range(5):  # The limit is for each request, not for the connection.
            assert client.get("/_cellcache/health", headers={"Cookie": "c" * 60 * KIB}).status_code == 200
    assert exchange(origin, b"GET / HTTP/1.1\r\nCookie: " + b"c" * 65 * KIB + b"\r\n\r\n").startswith(
        b"HTTP/1.1 431"
    )


def test_a_head_that_never_ends_is_cut_off(origin):
    answer = exchange(origin, b"GET / HTTP/1.1\r\nCookie: ", *[b"c" * 64 * KIB] * 16)
    assert answer.startswith(b"HTTP/1.1 431")


def test_what_is_not_http_gets_a_problem_document(origin):
    assert b"application/problem+json" in exchange(origin, b"hello\r\n\r\n")


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_tls_by_settings(tmp_path, wait_until, cellcache):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=test"
    subprocess.run(
        ["openssl", *request.split(), "-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key],
        check=True,
    )
    assert "--tls-key" in cellcache("serve", "origin", "--port", 0, "--tls-cert", cert).refusal()

    trust = client_context(ServiceSettings(tls_ca=cert))
    with reserved_port() as port:
        service = subprocess.Popen(
            [*CELLCACHE, "serve", "origin", f"--port={port}", "--tls-cert", cert, "--tls-key", key]
        )
        try:
            wait_until(
                lambda: httpx.get(f"https://127.0.0.1:{port}/_cellcache/health", verify=trust).is_success
            )
        finally:
            service.terminate()
        assert service.wait() == 0
