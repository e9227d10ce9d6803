"""A trace names objects as a cell does, and warns where one object has many names."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cellcache.http.keys import KeyRules
from cellcache_loadgen.traces import read_trace
from cellcache_loadgen.traces.writing import write_trace

PARAMETERS = st.sampled_from(
    ["a=1", "a=2", "ab=1", "sig=x", "sig", "xsig=1", "b=sig", "user=u", "CMCD=c", "k[]=1"]
)
PATHS = st.sampled_from(["/a", "/%7Ea", "/%c3%a9", "/%C3%A9", "/a%2Fb"])


@settings(max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(st.tuples(PATHS, st.lists(PARAMETERS, max_size=4).map("&".join)), min_size=1, max_size=8),
    st.sampled_from([(), ("sig",), ("sig", "a", "k[]"), ("*",)]),
)
def test_names_are_a_cells_keys(read, asked, ignored):
    trace = read("url\n" + "".join(f"{path}?{query}\n" for path, query in asked), ignore_query=ignored)
    keys = [KeyRules(ignore_query=ignored).read(path, query, {}).key for path, query in asked]
    assert [trace.objects[number] for number in trace.object] == keys


def table(url, size=lambda viewer, n: 100_000 + n):
    rows = [f"{v},v{v},{url(v, n)},{size(v, n)}" for v in range(12) for n in range(3)]
    return "\n".join(["time,user,url,size", *rows])


@pytest.mark.parametrize(
    ("url", "advice"),
    [
        (lambda v, n: f"/get?id={n}&k={v}", "--ignore-query k "),
        (lambda v, n: f"/{n}.ts?w=720&st={v}x{n}&e={1773486000 + v // 4}", "--ignore-query st,e "),
        (lambda v, n: f"/{n}.ts?X-Amz-Algorithm=A&X-Amz-Signature={v}", "--ignore-query X-Amz-Signature "),
        (lambda v, n: f"http://cdn{v % 2}.example/{n}.ts", "--columns host="),
        (lambda v, n: f"/token{v}/film/{n}.ts", "part of the path"),
    ],
)
def test_one_object_under_many_names_is_noticed(read, url, advice):
    [warning] = read(table(url)).warnings
    assert advice in warning


def test_segments_of_one_size_are_no_sign_of_tokens_if_viewers_share_them(read):
    def even(viewer, n):
        return 1_000_000

    assert not read(table(lambda v, n: f"/film{v % 8}/{n}.ts", even)).warnings
    assert read(table(lambda v, n: f"/token{v}/film/{n}.ts", even)).warnings


def test_parameters_that_choose_content_are_left_alone(read):
    assert not read(table(lambda v, n: f"/{n}.ts?quality={v % 2}")).warnings
    assert not read(table(lambda v, n: f"/get?id={v}x{n}", lambda v, n: 100_000 + 3 * v + n)).warnings


def test_hosts_are_apart_whatever_their_spelling_and_stay_so_when_written(read, tmp_path):
    content = "url\nhttp://A.example/x\nhttps://a.example:443/x\nhttp://b.example/x\n"
    write_trace(read(content), tmp_path / "again.csv")
    assert read_trace(tmp_path / "again.csv").objects == ["http://a.example/x", "http://b.example/x"]
    assert read(content, columns="host=").objects == ["/x"]


def test_a_players_session_names_the_viewer(read):
    assert read("ip,url\n192.0.2.1,/a?CMCD=br%3D300%2Csid%3D%22s-1%22\n").users == ["s-1"]
