"""A rewrite changes only what it means to."""

import random
from contextlib import suppress
from xml.etree import ElementTree

import pytest

from cellcache.playlists import MAX_BYTES, PlaylistError, Steering, parse, rewrite
from tests.playlists import generated
from tests.playlists.generated import QUERY, Pair, locate

CODECS = ["avc1.64001f,mp4a.40.2", "hvc1.1.6.L93.B0,mp4a.40.2", "avc1.64001f,ec-3"]
STEERING = Steering("http://c/steering?a=1&b=2", "cell-1", "http://cell:1")


def generate(kind, seed):
    chance = random.Random(seed)
    pair = Pair(chance, chance.choice(["", QUERY]))
    bitrates = chance.sample(range(100_000, 9_000_000), chance.randint(1, 8))
    if kind == "multivariant":
        variants = [
            (f"{b}.m3u8", b, chance.choice(CODECS), chance.choice(["", "lo", "hi"])) for b in bitrates
        ]
        return "/film/a.m3u8", generated.multivariant(pair, variants)
    if kind == "media":
        return "/film/a.m3u8", generated.media(
            pair, [f"{b}.ts" for b in bitrates], chance.choice([None, "i.mp4"])
        )
    return "/film/a.mpd", generated.mpd(
        pair, [(b, b, chance.choice(["avc1.64", "hvc1.1"])) for b in bitrates], 5
    )


@pytest.mark.parametrize("kind", ["multivariant", "media", "mpd"])
def test_any_generated_playlist_becomes_exactly_what_it_should(kind):
    for seed in range(300):
        target, pair = generate(kind, seed)
        playlist = parse(target, pair.before.encode())
        assert (
            rewrite(playlist, without=pair.without, locate=locate, query=pair.query).decode() == pair.after
        ), seed
        assert rewrite(playlist) is playlist.body


@pytest.mark.parametrize("kind", ["multivariant", "mpd"])
def test_no_filter_takes_the_last_rendition_of_a_codec_or_an_audio_group(kind):
    for seed in range(100):
        target, pair = generate(kind, seed)
        playlist = parse(target, pair.before.encode())
        left = parse(target, rewrite(playlist, without={each.name for each in playlist.renditions}))
        lowest = {name: [ladder[0].bitrate] for name, ladder in playlist.ladders().items()}
        assert {name: [each.bitrate for each in ladder] for name, ladder in left.ladders().items()} == lowest
        for needed in (*CODECS, 'AUDIO="lo"', 'AUDIO="hi"', 'GROUP-ID="subs"', "avc1.64", "hvc1.1"):
            assert (needed in pair.before) == (needed in left.body.decode()), seed


@pytest.mark.parametrize("kind", ["multivariant", "media", "mpd"])
def test_a_damaged_playlist_is_refused_or_rewritten_to_one_that_parses(kind):
    rewritten = 0
    for seed in range(400):
        target, pair = generate(kind, seed)
        body, at = bytearray(pair.before.encode()), pair.chance.randrange(len(pair.before))
        body[at : at + pair.chance.randrange(6)] = pair.chance.choices(b'"<>:,=/\n[-9\xff', k=seed % 3)
        playlist = None
        with suppress(PlaylistError):
            playlist = parse(target, bytes(body))
        if playlist:
            parse(
                target, rewrite(playlist, without=pair.without, locate=locate, query=QUERY, steering=STEERING)
            )
            rewritten += 1
    assert 20 < rewritten < 400


def test_sound_alone_and_a_layer_that_another_needs_are_on_no_ladder():
    hls = b'#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1,CODECS="mp4a.40.2"\na\n#EXT-X-STREAM-INF:BANDWIDTH=2\nb\n'
    assert [each.ladder for each in parse("/a.m3u8", hls).renditions] == [None, ""]
    layers = '<Representation id="a" bandwidth="1"/><Representation id="b" bandwidth="2" dependencyId="a"/>'
    dash = f'<MPD><Period><AdaptationSet mimeType="video/mp4">{layers}</AdaptationSet></Period></MPD>'
    assert [each.ladder is None for each in parse("/a.mpd", dash.encode()).renditions] == [True, False]


def test_steering_names_the_pathway_on_every_variant_and_leaves_an_origins_own_alone():
    body = b'#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\na\n#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1,URI="i"\n'
    steered = rewrite(parse("/a.m3u8", body), steering=STEERING)
    assert steered.decode().splitlines() == [
        "#EXTM3U",
        '#EXT-X-CONTENT-STEERING:SERVER-URI="http://c/steering?a=1&b=2",PATHWAY-ID="cell-1"',
        '#EXT-X-STREAM-INF:BANDWIDTH=1,PATHWAY-ID="cell-1"',
        "a",
        '#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1,URI="i",PATHWAY-ID="cell-1"',
    ]
    assert rewrite(parse("/a.m3u8", steered), steering=STEERING._replace(pathway="cell-2")) == steered


@pytest.mark.parametrize(("own", "base"), [("", "/film/"), ("<BaseURL>media/</BaseURL>", "/film/media/")])
def test_steering_gives_an_mpd_one_named_base(own, base):
    period = '<Period><AdaptationSet><Representation id="v"/></AdaptationSet></Period>'
    body = f"<MPD><ProgramInformation/>{own}{period}</MPD>".encode()
    mpd = ElementTree.fromstring(rewrite(parse("/film/a.mpd", body), steering=STEERING))
    assert [(each.tag, each.text, each.attrib) for each in mpd][1:] == [
        ("BaseURL", f"http://cell:1{base}", {"serviceLocation": "cell-1"}),
        ("Period", None, {}),
        ("ContentSteering", STEERING.server, {"defaultServiceLocation": "cell-1"}),
    ]


def test_urls_under_another_hosts_base_are_left_alone():
    template = '<SegmentTemplate media="/base/$Number$.m4s" initialization="i.mp4"/>'
    inside = f'{template}<Representation id="v"><BaseURL>https://ads.example/</BaseURL></Representation>'
    playlist = parse(
        "/a.mpd", f"<MPD><Period><AdaptationSet>{inside}</AdaptationSet></Period></MPD>".encode()
    )
    assert rewrite(playlist, locate=locate, query=QUERY) is playlist.body


def test_an_endless_mpd_is_listed_around_the_present():
    inside = '<SegmentTemplate media="$Number$" duration="4"/><Representation id="v"/>'
    start = 'type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z"'
    body = f"<MPD {start}><Period><AdaptationSet>{inside}</AdaptationSet></Period></MPD>".encode()
    track = parse("/a.mpd", body, now=4_000_000).renditions[0].track
    assert track.segments[1_000_000 - track.first].url == "/1000000"


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"#EXTM3U\n" + b"#" * MAX_BYTES, "larger"),
        (b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n", "no URI"),
        (b"#EXTM3U\n#EXT-X-STREAM-INF:RESOLUTION=1x1\na\n", "BANDWIDTH"),
        (b'<!DOCTYPE MPD [<!ENTITY a SYSTEM "secret.txt">]><MPD>&a;</MPD>', "DOCTYPE"),
        ("<MPD/>".encode("utf-16"), "UTF-8"),
        (b"<MPD>" + b"<a>" * 1000, "deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_understood_is_refused(body, cause):
    with pytest.raises(PlaylistError, match=cause):
        parse("/a", body)
