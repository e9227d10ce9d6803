"""Places, types, ties and presence, from files and over HTTP, with a running pool."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from cellcache.synthetic import path_for
from tests.support.running import running_pool

NEWS, OPERA = path_for("news", 60_000), path_for("opera", 60_000)


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    folder = tmp_path_factory.mktemp("places")
    (folder / "sites.csv").write_text("name,lat,lon\nwest,45,10\neast,45,10.01\n")
    (folder / "ties.txt").write_text("ann cat 1\ncat ann 0.5\n")
    files = {"sites": folder / "sites.csv", "ties": folder / "ties.txt"}
    with running_pool(cells=2, strategy="context", capacity="70KB", range=500, epsilon=0, **files) as pool:
        yield pool


def tell(pool, kind, *rows):
    return pool.controller.post(f"/v1/{kind}", json={kind: rows}, token=True)


def sent_to(pool, user, **hints):
    query = {"user": user, **{f"cellcache-{name}": value for name, value in hints.items()}}
    location = pool.controller.get(f"/watch{NEWS}", params=query).headers["location"]
    return next(cell.id for cell in pool.cells if location.startswith(cell.url + "/"))


def test_cells_stand_where_the_file_says(pool):
    cells = {cell["id"]: cell for cell in pool.controller.get("/v1/cells").json()["cells"]}
    assert cells["east"]["position"] == pytest.approx([788.5, 0], abs=0.2)
    assert cells["east"]["range"] == 500
    assert [sent_to(pool, "walker", x=x, y=0) for x in (100, 700)] == ["west", "east"]


def test_redirects_follow_presence_at_once_and_after_a_restart(pool, wait_until):
    for cell in ("west", "east", "west"):
        assert tell(pool, "presence", {"user": "dan", "cell": cell}).status_code == 204
        assert sent_to(pool, "dan") == cell
    tell(pool, "presence", {"user": "dan", "cell": "east", "time": 5}, {"user": "eve", "cell": "east"})
    pool.controller.restart()
    wait_until(lambda: pool.controller.get("/health").json()["live_cells"] == 2, "the cells")
    assert (sent_to(pool, "dan"), sent_to(pool, "eve")) == ("west", "east")


def test_friends_who_meet_change_the_plan_until_one_is_erased(pool, cellcache, tmp_path):
    def east_holds():
        return pool.controller.post("/v1/plan", token=True).raise_for_status().json()["preload"]["east"]

    rows = [("ann", NEWS, "east")] * 3 + [("cat", OPERA, "west")] * 2
    requests = [
        {"time": 300.0 * slot, "user": user, "object": key, "size": 60_000, "cell": cell}
        for slot in range(60)
        for user, key, cell in rows
    ]
    requests += [{**requests[-1], "time": 300.0 * slot, "cell": "east"} for slot in range(100, 110)]
    pool.controller.post("/v1/requests", json={"requests": requests}, token=True).raise_for_status()
    (tmp_path / "types.csv").write_text("user,type\nann,young\ncat,old\n")
    sending = "--send", "--controller", pool.controller.url, "--token", pool.token
    assert cellcache("places", "--types", "types.csv", *sending).returncode == 0

    tell(pool, "presence", *({"user": user, "cell": None} for user in ("dan", "eve")))
    tell(pool, "presence", {"user": "ann", "cell": "east"}, {"user": "cat", "cell": "east"})
    assert east_holds() == [OPERA]
    assert "group of 2" in pool.controller.get("/v1/users/cat", token=True).json()["reason"]

    pool.controller.request("DELETE", "/v1/users/cat", token=True).raise_for_status()
    assert not pool.controller.get("/v1/users/cat", token=True).json()["known"]
    assert east_holds() == [NEWS]
    with closing(sqlite3.connect(Path(pool.cells[0].state_dir).parent / "controller/controller.db")) as store:
        assert store.execute("select count(*) from ties").fetchone() == (0,)
        ((pseudonym, kind),) = store.execute("select * from types")
    assert kind == "young"
    assert "ann" not in pseudonym


@pytest.mark.parametrize("kind", ["types", "ties", "presence"])
def test_only_the_operator_may_speak_of_users(pool, kind):
    assert pool.controller.post(f"/v1/{kind}", json={kind: []}).status_code == 401


@pytest.mark.parametrize(
    ("question", "fractions", "hits"),
    [
        ({"masses": [0.5, 0.3, 0.2], "cells_in_range": 6}, [0.4126, 0.3275, 0.2599], 0.8738),
        ({"masses": [50, 30, 20], "cells_in_range": 6}, [0.4126, 0.3275, 0.2599], 0.8738),
        ({"masses": [0.7, 0.2, 0.05, 0.05], "cells_in_range": 2}, [0.8132, 0.1868, 0, 0], 0.6247),
        # 0.5 × (1 − e⁻²) for the shared object, and 0.5 × (1 − e⁻¹) for the two others.
        ({"masses": [0.5, 0.25, 0.25], "tops": [[0, 1], [0, 2]], "cells_in_range": 2}, [0.5, 0.5], 0.7484),
    ],
)
def test_fractions(pool, question, fractions, hits):
    answer = pool.controller.post("/v1/fractions", json=question).json()
    assert answer["fractions"] == pytest.approx(fractions, abs=1e-4)
    assert answer["hit_probability"] == pytest.approx(hits, abs=1e-4)


@pytest.mark.parametrize(
    ("route", "body", "field"),
    [
        ("fractions", '{"masses": [], "cells_in_range": 2}', "masses"),
        ("fractions", '{"masses": [0, 0], "cells_in_range": 2}', "masses"),
        ("fractions", '{"masses": [0.5, -0.1], "cells_in_range": 2}', "masses"),
        ("fractions", '{"masses": [NaN], "cells_in_range": 2}', "masses"),
        ("fractions", '{"masses": [1], "cells_in_range": 0}', "cells_in_range"),
        ("fractions", '{"masses": [1], "cells_in_range": Infinity}', "cells_in_range"),
        ("fractions", '{"masses": [1], "cells_in_range": 2, "tops": [[1]]}', "tops"),
        ("ties", '{"ties": [{"user": "a", "other": "b", "weight": 2}]}', "weight"),
        ("presence", '{"presence": [{"user": "a", "cell": "east", "time": NaN}]}', "time"),
        ("types", '{"types": [{"user": "", "type": "old"}]}', "user"),
    ],
)
def test_bad_input_is_refused_by_field(pool, route, body, field):
    headers = {"Content-Type": "application/json"}
    response = pool.controller.post(f"/v1/{route}", content=body, headers=headers, token=True)
    assert response.status_code == 422
    assert field in response.json()["detail"]
