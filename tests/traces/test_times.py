"""Dates in any common spelling."""

from datetime import UTC, datetime

import pytest

from cellcache_loadgen.traces import TraceError, text

MOMENT = datetime(2013, 5, 23, 14, 58, 42, tzinfo=UTC).timestamp()


def table(*times):
    return "time|object\n" + "".join(f"{time}|a\n" for time in times)


@pytest.mark.parametrize(
    "spelling",
    [
        "1369321122",
        "1369321122000",
        "1369321122000000000",
        "1,369,321,122",
        "1369321122,000",
        "2013-05-23T14:58:42Z",
        "2013-05-23 14:58:42,000",
        "2013-05-23T16:58:42.000+02:00",
        "2013-05-23 10:58:42-04",
        "2013-05-23 16:58:42 +0200 CEST",
        "2013-05-23T16:58:42+02:00[Europe/Paris]",
        "2013/5/23 14:58:42",
        "2013-05-23_14-58-42",
        "20130523145842",
        "20130523T145842Z",
        "23/05/2013 14:58:42",
        "23/05/13 14:58:42",
        "5/23/2013 2:58:42 PM",
        "5/23/13, 2:58:42\u202fp.m.",
        "23.05.2013 14.58.42",
        "23.5.13 14:58:42",
        "23/May/2013:20:28:42 +0530",
        "23-MAY-13 14:58:42",
        "Thu, 23 May 2013 14:58:42 GMT",
        "Thu May 23 07:58:42 PDT 2013",
        "Thu May 23 2013 16:58:42 GMT+0200 (Central European Summer Time)",
        "Thursday, May 23rd, 2013 at 2:58:42pm",
        "23. Mai 2013 14:58:42",
        "2013年5月23日 14:58:42",
        "14:58:42 23/05/2013",
    ],
)
def test_one_moment(read, spelling):
    assert read(table(spelling)).time.tolist() == [MOMENT]


@pytest.mark.parametrize(
    ("spelling", "time_format"),
    [("41417.624097222", "excel"), ("13-05-23 14:58:42", "ymd"), ("143/2013 145842", "%j/%Y %H%M%S")],
)
def test_with_a_format(read, spelling, time_format):
    assert read(table(spelling), time_format=time_format).time.tolist() == [MOMENT]


def test_date_and_time_in_two_columns(read):
    assert read("Date,Time,Video\n23 May 2013,2:58:42 PM,a").time.tolist() == [MOMENT]


def test_twelve_is_the_first_hour(read):
    times = read(table("2013-05-23", "2013-05-23 12:30 AM", "2013-05-23 12:30 PM")).time
    assert (times - times[0]).tolist() == [0, 1800, 45_000]


def test_day_or_month_first_is_never_guessed(read):
    with pytest.raises(
        TraceError, match=r'line 3: "03/04/2021" could be 03 April .* or 04 March .*--time-format'
    ):
        read(table("03/03/2021 10:00", "03/04/2021 10:00"))
    assert read(table("03/04/21"), time_format="mdy").summary()["first"] == "2021-03-04T00:00:00Z"


def test_a_late_row_settles_the_early_ones(read, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 32)
    trace = read(table(*["03/04/2021 10:00"] * 5, "13/04/2021 10:00"))
    assert trace.summary()["first"] == "2021-04-03T10:00:00Z"


def test_both_orders_in_one_file_are_refused(read):
    with pytest.raises(TraceError, match=r"line 3.*04/14/2021.*line 2.*13/04/2021"):
        read(table("13/04/2021", "04/14/2021"))


@pytest.mark.parametrize(
    "spelling", ["2013-02-30", "2013-05-23 25:00", "2013-05-23 10:00 XYZ", "May 23 10:00"]
)
def test_what_is_no_moment_is_skipped(read, spelling):
    assert read(table(spelling, "2013-05-23")).summary()["skipped"] == 1
