"""The dashboard, in a browser, before a real pool."""

import re
import shutil
import subprocess
import time

import pytest

from cellcache.sizes import MIB, block_count
from tests.support.running import running_pool

expect = pytest.importorskip("playwright.sync_api").expect

MARKUP = "/<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    return tmp_path_factory.mktemp("media")


@pytest.fixture(scope="module")
def pool(browser, media):
    with running_pool(cells=3, media=media, copies=False) as running:
        yield running


@pytest.fixture
def dashboard(page, pool):
    page.goto(pool.controller.url)
    expect(page.locator("#status")).to_have_text("3 of 3 cells live")
    return page


def play(page, path, cell=""):
    page.get_by_label("Path").fill(path)
    page.get_by_label("Through").select_option(cell)
    page.get_by_role("button", name="Play", exact=True).click()


def test_it_follows_a_pool_from_its_first_request_to_its_first_fault(page, start_pool, tmp_path):
    (tmp_path / "sites.csv").write_text("id,x,y\ncell-1,0,0\ncell-2,400,100\n")
    pool = start_pool(cells=2, strategy="hash", sites=tmp_path / "sites.csv", range=250)
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(pool.controller.url)
    expect(page.locator("#hit-rate")).to_contain_text("No requests")
    expect(page.locator("#plan")).to_contain_text("hash")
    expect(page.locator("#clusters")).to_contain_text("None yet")
    expect(page.locator("#map .textpoint")).to_have_text(["cell-1", "cell-2"])
    expect(page.locator("#map .shapelayer path")).to_have_count(2)

    pool.watch(f"/synthetic/{MIB}/match", times=4)
    expect(page.locator("#totals .value")).to_contain_text(["4", "75.0%", "1.0 MiB"])
    expect(page.locator("#hit-rate .point")).not_to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    pool.cells[1].kill()
    expect(page.locator(".cell[data-id=cell-2]")).to_contain_text("silent")
    pool.controller.kill()
    expect(page.locator("#status")).to_contain_text("does not answer")
    pool.controller.start()
    expect(page.locator("#status")).to_have_text("1 of 2 cells live")


def test_it_explains_a_missing_video_then_plays_one_and_shows_each_blocks_source(dashboard, pool, media):
    play(dashboard, "missing.mp4")
    expect(dashboard.locator("#play-status")).to_contain_text("Could not play /missing.mp4")
    expect(dashboard.locator("#play-status")).not_to_contain_text("cannot be reached")

    if shutil.which("ffmpeg") is None:
        pytest.skip("install ffmpeg to make a video")
    noise = "nullsrc=size=320x180:duration=2,geq=random(1)*255:128:128"
    command = ["ffmpeg", "-v", "error", "-f", "lavfi", "-i", noise, "-c:v", "libvpx", "-b:v", "20M"]
    subprocess.run([*command, "-deadline", "realtime", media / "clip.webm"], check=True)
    blocks = block_count((media / "clip.webm").stat().st_size)
    assert blocks > 1

    play(dashboard, "/clip.webm")
    expect(dashboard.locator("#blocks button")).to_have_count(blocks)
    expect(dashboard.locator("#blocks button").first).to_have_attribute("data-kind", "origin")
    expect(dashboard.locator("video")).not_to_have_js_property("currentTime", 0)

    pool.watch("/clip.webm", times=10)
    play(dashboard, "/clip.webm", "cell-2")
    expect(dashboard.locator("#play-status")).to_contain_text("through cell-2")
    expect(dashboard.locator("#blocks button[data-kind]")).to_have_count(blocks)
    source = pool.cells[1].get("/clip.webm", headers={"Range": "bytes=0-0"}).headers["Cellcache-Sources"]
    expect(dashboard.locator("#blocks button").first).to_have_attribute(
        "title", f"Block 1 {'was held by' if source == 'cell-2' else 'came from'} {source}."
    )
    expect(dashboard.locator("#sources")).not_to_contain_text("origin")


def test_titles_stay_text_and_users_stay_behind_the_token(dashboard, pool):
    rows = [
        {"time": time.time(), "user": f"viewer-{number}", "object": path}
        for number in range(12)
        for path in ([MARKUP, "/a"], ["/b", "/c"])[number % 2]
    ]
    pool.controller.post("/v1/requests", json={"requests": rows}, token=True).raise_for_status()
    asked = set()
    dashboard.on("request", lambda request: request.method == "GET" and asked.add(request.url))

    dashboard.get_by_label("Token").fill(pool.token)
    dashboard.get_by_role("button", name="Plan now").click()
    expect(dashboard.locator("#clusters")).to_contain_text(MARKUP)
    assert dashboard.locator("main img").count() == 0
    for url in asked:
        assert "viewer-" not in pool.controller.get(url.removeprefix(pool.controller.url)).text

    dashboard.get_by_label("User").fill("viewer-3")
    dashboard.get_by_role("button", name="Look up").click()
    expect(dashboard.locator("#answer")).to_contain_text(re.compile(r"cell-\d"))
    dashboard.get_by_label("Token").fill("wrong")
    dashboard.get_by_role("button", name="Look up").click()
    expect(dashboard.locator("#answer .fault")).to_contain_text("token")
    expect(dashboard.locator("#answer")).not_to_contain_text("cell-")


def test_only_its_own_files_are_served(pool):
    assert pool.controller.get("/dashboard/main.js").headers["content-type"].startswith("text/javascript")
    for name in ("__init__.py", "..%2F__init__.py", "nothing.js"):
        assert pool.controller.get(f"/dashboard/{name}").status_code == 404
