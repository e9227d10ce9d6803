"""`cellcache up` with a certificate for a name, as a public authority issues them."""

import shutil
import socket
import ssl
import subprocess

import httpx
import pytest

from cellcache.errors import CellcacheError
from cellcache_cli.certificate import internal_host
from cellcache_services.runtime.settings import ServiceSettings
from tests.support.running import running_pool

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")

MASTER = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=100000\nlow.m3u8\n"


def certified(folder, name):
    """A certificate made as docs/getting-started.md makes one."""
    cert, key = folder / "fullchain.pem", folder / "privkey.pem"
    request = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
    names = f"subjectAltName={'IP' if name[0].isdigit() else 'DNS'}:{name}"
    command = [*request.split(), "-addext", names, "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return {"tls_cert": cert, "tls_key": key, "tls_ca": cert}


def test_a_certificate_that_names_no_address_serves_a_video(tmp_path):
    files = certified(tmp_path, "localhost")
    (tmp_path / "film.mp4").write_bytes(film := bytes(range(256)) * 9000)
    trust = ssl.create_default_context(cafile=files["tls_ca"])
    with (
        running_pool(cells=2, media=tmp_path, public_host="localhost", **files) as pool,
        httpx.Client(verify=trust, trust_env=False, follow_redirects=True, timeout=60) as viewer,
    ):
        assert viewer.get(f"{pool.controller.url}/watch/film.mp4").content == film
        for cell in pool.cells:
            response = viewer.get(f"{cell.url}/film.mp4")
            assert response.content == film and "fwd=uri-miss; stored" not in response.headers["cache-status"]


def test_commands_take_a_private_authority_and_ask_for_it(tmp_path, cellcache):
    files = certified(tmp_path, "localhost")
    (tmp_path / "a.m3u8").write_text("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:0.2,\n0.ts\n#EXT-X-ENDLIST\n")
    (tmp_path / "0.ts").write_bytes(bytes(1000))
    with running_pool(cells=1, media=tmp_path, public_host="localhost", **files) as pool:
        url = pool.controller.url
        assert "--tls-ca" in cellcache("status", "--controller", url).refusal()
        assert "with https://" in cellcache("status", "--controller", url.replace("https", "http")).refusal()
        play = "play", f"{url}/watch/a.m3u8", "--viewers=1", "--json"
        assert cellcache(*play, "--tls-ca", files["tls_ca"]).json()["failures"] == {}


def test_a_cell_says_why_it_cannot_reach_a_controller_that_came_back_with_tls(tmp_path, wait_until):
    files = certified(tmp_path, "localhost")
    with running_pool(cells=1) as pool:
        [cell] = pool.cells
        pool.controller.kill()
        wait_until(lambda: "no orders from the controller" in cell.log(), "the first warning")
        pool.controller.spawn(f"--tls-cert={files['tls_cert']}", f"--tls-key={files['tls_key']}")
        wait_until(lambda: "with https://" in cell.log(), "the warning about TLS")


def test_players_are_steered_by_the_public_name(tmp_path):
    (tmp_path / "all.m3u8").write_text(MASTER)
    with running_pool(cells=1, media=tmp_path, public_host="localhost", content_steering=True) as pool:
        playlist = httpx.get(f"{pool.cells[0].url}/all.m3u8", trust_env=False, timeout=60).text
        assert f'SERVER-URI="http://localhost:{httpx.URL(pool.controller.url).port}/steering/' in playlist


def test_a_certificate_for_the_address_needs_no_name(tmp_path):
    assert internal_host(ServiceSettings(**certified(tmp_path, "127.0.0.1")), "video.test") is None


@pytest.mark.parametrize(
    ("public_host", "trusted", "advice"),
    [
        (None, True, "not for 127.0.0.1; .* --public-host"),
        ("other.test", True, "not for other.test; .* --public-host"),
        ("localhost", False, "would not trust .* --tls-ca"),
        (".", True, "not a host name"),
    ],
)
def test_a_certificate_that_cannot_work_is_refused_at_once(tmp_path, public_host, trusted, advice):
    files = certified(tmp_path, "localhost") | ({} if trusted else {"tls_ca": None})
    with pytest.raises(CellcacheError, match=advice):
        internal_host(ServiceSettings(**files), public_host)


def test_a_name_that_leads_to_another_machine_is_refused(tmp_path, monkeypatch):
    resolve = socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda name, *more: resolve(name.replace("video.test", "192.0.2.1"), *more)
    )
    with pytest.raises(CellcacheError, match=r"add `127\.0\.0\.1 video\.test` to /etc/hosts"):
        internal_host(ServiceSettings(host="0.0.0.0", **certified(tmp_path, "video.test")), "video.test")
