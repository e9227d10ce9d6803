"""Files of sites, ties, types and presence, as people and spreadsheets write them."""

import gzip
from math import dist

import pytest

from cellcache.errors import CellcacheError
from cellcache.planning.surroundings import Presence, Tie
from cellcache_loadgen.places import SiteFile, UserFiles


@pytest.fixture
def read(tmp_path):
    def read(kind, content, **flags):
        path = tmp_path / f"{kind}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        if kind == "sites":
            return SiteFile(sites=path, range=flags.get("range")).read(flags.get("cells"), 100)
        return getattr(UserFiles(**{kind: path}).read(), kind)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "SITE_ID,LATITUDE,LONGITUDE\nA,45,10\nB,45.01,10\nC,45,10.01\n",
        "Our masts\r\n\r\nLon;Lat;Name\r\n10;45;A\r\n10,0;45,01;B\r\n;;\r\n10,01;45;C".encode("utf-16"),
    ],
)
def test_degrees_become_metres(read, content):
    a, b, c = read("sites", content, range=250)
    # At 45° a degree of latitude is 111,132 m, and one of longitude 78,847 m.
    assert (a.id, a.position, a.range) == ("A", (0, 0), 250)
    assert b.position == pytest.approx((0, 1111.3), abs=0.2)
    assert c.position == pytest.approx((788.5, 0), abs=0.2)


def test_sites_may_straddle_the_date_line(read):
    west, east = read("sites", "lat,lon\n0,179.999\n0,-179.999\n")
    assert dist(west.position, east.position) == pytest.approx(222.6, abs=0.1)


def test_a_sites_own_range_wins_and_cells_picks_the_first(read):
    sites = read("sites", "x,y,range\n0,0,50\n10,-20,\n5,5,5\n", range=300, cells=2)
    assert [(s.id, s.position, s.range) for s in sites] == [
        ("cell-1", (0, 0), 50),
        ("cell-2", (10, -20), 300),
    ]


@pytest.mark.parametrize(
    "content",
    [
        "user,friend,weight\nann,bob,0.5\nbob,ann,1\n",
        "# who names whom\nann bob 0.5\nbob  ann\n",
        "Weight;Target;Source\n0,5;bob;ann\n;ann;bob\n",
        gzip.compress(b"ann\tbob\t.5\nbob\tann\t1\n", mtime=0),
    ],
)
def test_ties(read, content):
    assert read("ties", content) == [Tie("ann", "bob", 0.5), Tie("bob", "ann", 1)]


def test_types_and_presence(read):
    assert read("types", 'user,type\n007,"old, wise"\n#1,young\nbob,\n') == {
        "007": "old, wise",
        "#1": "young",
    }
    presence = read("presence", "user,cell,time\nann,,1970-01-01T01:00:00Z\nann,east,1970-01-01 00:01\n")
    assert presence == [Presence(60, "ann", "east"), Presence(3600, "ann", None)]


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("sites", "lat,lon\n144.9,-37.8\n", 'line 2: the latitude is "144.9"'),
        ("sites", "x,y\n1,nan\n", 'line 2: the y is "nan"'),
        ("sites", "x,y\n1,\n", "line 2: the y is missing"),
        ("ties", "ann,bob,NaN\n", 'line 1: the weight is "NaN"'),
        ("ties", "other,weight\nbob,1\n", "name the columns user,other"),
        ("sites", "x,y,range\n1,1,-5\n", 'line 2: the range is "-5"'),
        ("sites", "id,x,y\na,1,1\na,2,2\n", "line 3: the id a is also on line 2"),
        ("sites", "1,2\n3,4\n", "name the columns latitude,longitude or x,y"),
        ("sites", "", "there are no sites"),
        ("ties", "ann,bob,7\n", 'line 1: the weight is "7"'),
        ("ties", "user,other\nann,bob\ncat\n", "line 3: the other is missing"),
        ("types", 'user,type\nann,"old\nbob,young\n', "line 2: a quote is not closed"),
        ("presence", "time,user,cell\nsoon,ann,east\n", 'line 2: "soon" is no time'),
        ("presence", "time,user,cell\n03/04/21 10:00,ann,east\n", "--time-format"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(read, kind, content, message):
    with pytest.raises(CellcacheError, match=message):
        read(kind, content)


def test_real_files(traces):
    sites = SiteFile(sites=traces / "melbourne-cell-sites.csv").read(None, 0)
    assert len(sites) == 125
    assert dist(sites[0].position, sites[1].position) == pytest.approx(1955, abs=2)
    assert len(UserFiles(ties=traces / "highschool-friendships.txt.gz").read().ties) == 668


def test_simulate_sends_users_to_the_site_that_presence_puts_them_in(cellcache, tmp_path):
    files = {
        "trace.csv": "time,user,object\n" + "".join(f"{1000 + second},ann,news\n" for second in range(10)),
        "sites.csv": "id,x,y\nwest,0,0\neast,500,0\n",
        "presence.csv": "time,user,cell\n990,ann,west\n1007,ann,east\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    flags = "--strategy context --train 0 --sites sites.csv --presence presence.csv --json"
    result = cellcache("simulate", "trace.csv", *flags.split()).json()
    assert result["gdr"] == pytest.approx(2 / 10)
    assert result["load_imbalance"] == pytest.approx(7 / 5)
