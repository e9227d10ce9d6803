"""The manual's recipes, read from its page and run against the kind of origin that each is for."""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from cellcache.sizes import MIB
from tests.origins.stage import running_stage
from tests.origins.untidy import HOUR, Answer, as_file, content, untidy_origin
from tests.support.command import reserved_port
from tests.support.waiting import wait_until

boto3 = pytest.importorskip("boto3")
pytest.importorskip("moto")

PAGE = Path(__file__).parents[2] / "docs" / "origins.md"
FILM = content("film", 2 * MIB + 5)


@contextmanager
def private_bucket(log):
    """moto's server with a film in a bucket. From then on it checks each request's signature and policy."""
    with reserved_port() as port, log.open("wb") as output:
        url = f"http://127.0.0.1:{port}"
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
        quiet = os.environ | {"AWS_EC2_METADATA_DISABLED": "true"}
        with subprocess.Popen(command, env=quiet, stdout=output, stderr=output) as server:
            try:
                wait_until(lambda: httpx.get(f"{url}/moto-api/", trust_env=False), "moto to start")
                session = boto3.Session("setup", "setup", region_name="eu-west-1")
                iam, s3 = (session.client(service, endpoint_url=url) for service in ("iam", "s3"))
                s3.create_bucket(
                    Bucket="films", CreateBucketConfiguration={"LocationConstraint": "eu-west-1"}
                )
                s3.put_object(Bucket="films", Key="a-film.mp4", Body=FILM)
                statement = {"Effect": "Allow", "Action": "s3:*", "Resource": "*"}
                policy = json.dumps({"Version": "2012-10-17", "Statement": [statement]})
                iam.create_user(UserName="cell")
                iam.put_user_policy(UserName="cell", PolicyName="all", PolicyDocument=policy)
                key = iam.create_access_key(UserName="cell")["AccessKey"]
                httpx.post(f"{url}/moto-api/reset-auth", content=b"0", trust_env=False).raise_for_status()
                yield url, key["AccessKeyId"], key["SecretAccessKey"]
            finally:
                server.kill()


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipes")
    recipes = re.findall(
        r"```toml\n(.*?)```", PAGE.read_text().partition("## Recipes")[2].split("\n## ")[0], re.S
    )
    with untidy_origin() as origin, private_bucket(folder / "moto.log") as (bucket, key, secret):
        routes = "".join(recipes).replace("https://s3.eu-west-1.amazonaws.com", bucket).replace("KEY-ID", key)
        routes += (
            recipes[0]
            .replace("https://s3.eu-west-1.amazonaws.com", bucket)
            .replace("KEY-ID", key)
            .replace('"/films/"', '"/wrong/"')
            .replace("SECRET", "wrong")
        )
        routes = re.sub(r"https://\w+\.example\.com", origin.url, routes).replace("SECRET", secret)
        routes = routes.replace("*.storage.example.net", "localhost")
        assert "https:" not in routes
        with running_stage(origin, folder, routes) as stage:
            yield stage


def test_an_object_store(stage):
    before = stage.pool.stats()["totals"]["origin_bytes"]
    assert stage.get("/films/a-film.mp4", range=f"bytes={MIB}-").content == FILM[MIB:]
    assert {view.content for view in stage.views("/films/a-film.mp4", 3)} == {FILM}
    assert stage.pool.stats()["totals"]["origin_bytes"] - before == len(FILM)
    assert "SignatureDoesNotMatch" in stage.get("/wrong/a-film.mp4").text
    assert stage.get("/films/?list-type=2").status_code == 404
    assert stage.pool.cells[0].request("DELETE", "/films/a-film.mp4").status_code == 405


def test_a_cdn_that_redirects(stage):
    origin, storage = stage.origin, stage.origin.url.replace("127.0.0.1", "localhost")
    signed = {"Set-Cookie": "node=1", "Cache-Control": "no-store"}
    origin.on(
        "/talks/a.mp4", lambda _: Answer(302, signed | {"Location": f"{storage}/a?s={len(origin.asked)}"})
    )
    origin.publish("/a", body=FILM, headers=HOUR | {"Set-Cookie": "node=2"})
    assert {view.content for view in stage.views("/talks/a.mp4", 3)} == {FILM}
    assert origin.sent["/a"] == len(FILM)


def test_a_media_server_with_signed_urls(stage):
    path = "/members/a.mp4"
    stage.origin.on(path, lambda asked: as_file(asked, FILM) if "good" in asked.target else Answer(403))
    views = [
        stage.get(f"{path}?md5={signature}&expires=4102444800") for signature in ("good1", "good2", "bad")
    ]
    assert [(view.status_code, view.content) for view in views] == [(200, FILM), (200, FILM), (403, b"")]
    assert stage.origin.sent[path] == len(FILM)


def test_a_live_packager(stage):
    origin = stage.origin
    for edition in "1.ts", "2.ts":
        origin.publish("/live/index.m3u8", body=f"#EXTM3U\n#EXTINF:2,\n{edition}\n".encode(), headers=HOUR)
        segment = origin.publish(f"/live/{edition}", 50_000, headers={})
        wait_until(lambda: edition in stage.get("/live/index.m3u8").text, "the next edition")  # noqa: B023
        assert {view.content for view in stage.views(f"/live/{edition}", 3, cache_control="no-cache")} == {
            segment
        }
        assert origin.sent[f"/live/{edition}"] == len(segment)
