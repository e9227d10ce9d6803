"""`cellcache up` with a certificate for a name, as a public authority issues them."""

import socket
import ssl

import httpx
import pytest
import trustme

from cellcache.errors import CellcacheError
from cellcache_cli.certificate import internal_host
from cellcache_services.runtime.settings import ServiceSettings
from tests.support.running import running_pool

MASTER = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=100000\nlow.m3u8\n"


def certified(folder, name):
    authority, files = trustme.CA(), {"tls_cert": folder / "both.pem", "tls_ca": folder / "ca.pem"}
    authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(files["tls_cert"])
    authority.cert_pem.write_to_path(files["tls_ca"])
    return files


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
