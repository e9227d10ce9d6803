"""Playlists expand to what a packager wrote, and broken ones are refused."""

import shutil
import subprocess

import pytest

from cellcache.playlists import PlaylistError, listed_in


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.parametrize(
    ("playlist", "flags"),
    [
        ("a.m3u8", "-hls_time 1 -hls_list_size 0"),
        ("a.m3u8", "-hls_time 1 -hls_list_size 0 -hls_segment_type fmp4"),
        ("a.mpd", "-seg_duration 1"),
        ("a.mpd", "-seg_duration 1 -use_timeline 0"),
        ("a.mpd", "-seg_duration 1 -use_template 0"),
        ("a.mpd", "-seg_duration 1 -single_file 1"),
        ("a.mpd", "-seg_duration 1 -media_seg_name $RepresentationID$-$Time$.m4s"),
    ],
)
def test_a_playlist_lists_exactly_the_files_that_ffmpeg_wrote(tmp_path, playlist, flags):
    source = "ffmpeg -v error -f lavfi -i color=s=32x32:r=4:d=3.5 -c:v mpeg4 -g 4"
    subprocess.run([*source.split(), *flags.split(), playlist], cwd=tmp_path, check=True)
    written = {f"/show/{path.name}" for path in tmp_path.iterdir() if path.name != playlist}
    assert set(listed_in(f"/show/{playlist}", (tmp_path / playlist).read_bytes(), 100)) == written


def test_a_master_playlist_names_variants_and_renditions_but_no_key():
    text = (
        '\ufeff#EXTM3U\r\n#EXT-X-MEDIA:TYPE=AUDIO,NAME="a,b",URI="../audio/en.m3u8"\r\n'
        '#EXT-X-KEY:METHOD=AES-128,URI="key"\r\n#EXT-X-STREAM-INF:BANDWIDTH=1\r\n\r\nhd/v.m3u8?s=1\r\n'
    )
    assert listed_in("/show/hls/all.m3u8?t=1", text.encode(), 10) == [
        "/show/audio/en.m3u8",
        "/show/hls/hd/v.m3u8?s=1",
    ]


def mpd(period, attributes='mediaPresentationDuration="PT1M"'):
    return f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}>{period}</MPD>'.encode()


def period(template, attributes=""):
    inside = f'<AdaptationSet>{template}<Representation id="v" bandwidth="9"/></AdaptationSet>'
    return f"<Period {attributes}><BaseURL>media/</BaseURL>{inside}</Period>"


def test_periods_end_where_the_next_begins():
    numbered = '<SegmentTemplate media="$Bandwidth$$$$Number%03d$" duration="20" startNumber="0"/>'
    timeline = '<SegmentTimeline><S t="0" d="20" r="-1"/></SegmentTimeline>'
    timed = f'<SegmentTemplate media="t$Time$">{timeline}</SegmentTemplate>'
    body = mpd(period(numbered) + period(timed, 'start="PT30S"'))
    assert listed_in("/a.mpd", body, 10) == ["/media/9$000", "/media/9$001", "/media/t0", "/media/t20"]


@pytest.mark.parametrize(
    ("target", "body", "cause"),
    [
        ("/a.m3u8", b"<html>", "#EXTM3U"),
        ("/a.m3u8", b"\xff\xfe", "not a valid"),
        ("/a.mpd", b"<MPD", "not a valid"),
        ("/a.mpd", b'<!DOCTYPE MPD [<!ENTITY a "b">]><MPD>&a;</MPD>', "DOCTYPE"),
        ("/a.mpd", mpd(period('<SegmentTemplate media="$Number$" duration="2"/>'), ""), "live"),
        ("/a.mpd", mpd(period('<SegmentTemplate media="$Number$" duration="0"/>')), "not a valid"),
        (
            "/a.mpd",
            mpd(period('<SegmentTemplate media="$Number$" duration="1" timescale="10000000000"/>')),
            "more",
        ),
    ],
)
def test_a_playlist_that_cannot_be_listed_says_why(target, body, cause):
    with pytest.raises(PlaylistError, match=cause):
        listed_in(target, body, 100)
