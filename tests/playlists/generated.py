"""Seeded, untidy playlists, each with what it should become. Both are written, and neither is parsed."""

import random
from dataclasses import dataclass, field

ORIGIN = "https://origin.example/base"
QUERY = "user=ada"


def locate(url):
    for prefix in (ORIGIN, "/base"):
        if url.startswith(f"{prefix}/"):
            return url.removeprefix(prefix)
    return None


@dataclass
class Pair:
    """A playlist as the origin has it, and as a viewer should get it."""

    chance: random.Random
    query: str
    origin: str = ORIGIN
    before: str = ""
    after: str = ""
    without: set[str] = field(default_factory=set)
    """The names of the renditions to leave out."""
    kept: bool = True

    def add(self, text, becomes=None):
        self.before += text
        self.after += (text if becomes is None else becomes) * self.kept

    def url(self, name, folder, media=True, foreign=True, amp="&"):
        """One of the ways to spell a URL."""
        signature = self.chance.choice(["", "", f"?s=1{amp}t=%2F"])
        user = (amp if signature else "?") + self.query if self.query and media else ""
        style = self.chance.choice(["relative", "absolute", "rooted", "foreign"][: 3 + foreign])
        if style == "foreign":
            return self.add(f"https://ads.example/base{folder}{name}{signature}")
        start = {"relative": "", "absolute": self.origin + folder, "rooted": f"/base{folder}"}[style]
        return self.add(start + name + signature, (start and folder) + name + signature + user)

    def choose_drops(self, ladders):
        """Leave out any of each ladder's renditions but one."""
        for names in ladders:
            self.without |= set(self.chance.sample(names, self.chance.randrange(len(names))))


_NOISE = [
    "",
    "# a comment with a URL: https://origin.example/base/x.ts",
    '#EXT-X-VENDOR-THING:URI="https://origin.example/base/x",A=1',
    '#EXT-X-SESSION-DATA:DATA-ID="com.example.title",VALUE="Amélie, 2001"',
]
_MEDIA_NOISE = [
    *_NOISE[:3],
    '#EXT-X-KEY:METHOD=SAMPLE-AES,URI="skd://key?a=1",KEYFORMAT="com.apple.streamingkeydelivery"',
    '#EXT-X-KEY:METHOD=AES-128,URI="https://origin.example/base/key",IV=0x00',
    "#EXT-X-CUE-OUT:DURATION=30",
    '#EXT-X-DATERANGE:ID="ad",START-DATE="2026-01-01T00:00:00Z",SCTE35-OUT=0xFC30',
    "#EXT-X-DISCONTINUITY",
]


def multivariant(pair, variants, playable=False):
    """`variants` are (file, bit rate, codecs, audio group). Those with the same last two are a ladder."""
    chance, end = pair.chance, pair.chance.choice(["\n", "\r\n"])
    pair.add(("" if playable else chance.choice(["", "\ufeff"])) + f"#EXTM3U{end}")
    groups = sorted({group for *_, group in variants if group})
    extras = [("AUDIO", group) for group in groups] + [("SUBTITLES", "subs")] * (not playable)
    for kind, group in extras:
        pair.add(f'#EXT-X-MEDIA:TYPE={kind},GROUP-ID="{group}",NAME="a,URI=b",URI="')
        pair.url(f"{group}.m3u8", "/film/", media=kind == "AUDIO", foreign=not playable)
        pair.add(f'",DEFAULT=YES{end}')
    variants = chance.sample(variants, len(variants))
    ladders = {}
    for number, (_, _, *ladder) in enumerate(variants, len(extras)):
        ladders.setdefault(tuple(ladder), []).append(str(number))
    pair.choose_drops(ladders.values())
    for number, (name, bitrate, codecs, group) in enumerate(variants, len(extras)):
        pair.add(chance.choice(_NOISE) + end)
        said = [
            f"BANDWIDTH={bitrate}",
            f'CODECS="{codecs}"',
            'X-NEW="a,b"',
            *[f'AUDIO="{group}"'] * bool(group),
        ]
        pair.kept = str(number) not in pair.without
        pair.add(f"#EXT-X-STREAM-INF:{','.join(chance.sample(said, len(said)))}{end}")
        if chance.random() < 0.2:
            pair.after += f"# between{end}"
            pair.before += f"# between{end}"
        pair.url(name, "/film/", foreign=not playable)
        pair.add(end)
        pair.kept = True
    return pair


def media(pair, names, initialization=None, playable=False):
    chance, end = pair.chance, pair.chance.choice(["\n", "\r\n"])
    pair.add(f"#EXTM3U{end}#EXT-X-VERSION:7{end}#EXT-X-TARGETDURATION:1{end}")
    if initialization:
        pair.add('#EXT-X-MAP:URI="')
        pair.url(initialization, "/film/", foreign=not playable)
        pair.add(f'"{end}')
    for name in names:
        pair.add(chance.choice(_NOISE[:3] if playable else _MEDIA_NOISE) + f"{end}#EXTINF:1.000,a title{end}")
        pair.url(name, "/film/", foreign=not playable)
        pair.add(end)
    pair.add("#EXT-X-ENDLIST" + chance.choice(["", end]))
    return pair


def mpd(pair, representations, seconds, playable=False):
    """`representations` are (id, bit rate, codecs)."""
    chance = pair.chance
    p = "" if playable else chance.choice(["", "dash:"])
    quote = chance.choice("\"'")
    pair.add('<?xml version="1.0" encoding="UTF-8"?>\n<!-- <Representation id="no"/> é -->\n')
    pair.add(
        f'<{p}MPD xmlns{p and ":dash"}="urn:mpeg:dash:schema:mpd:2011" xmlns:cenc="urn:mpeg:cenc:2013"\n'
    )
    pair.add(' type="static"')
    pair.add(f' profiles="urn:mpeg:dash:profile:isoff-live:2011" mediaPresentationDuration="PT{seconds}S" >')
    pair.add(f'<{p}Period id="p"><{p}AdaptationSet contentType="video"  mimeType = "video/mp4" x="a>b">\n')
    if not playable:
        pair.add(f"<{p}ContentProtection><cenc:pssh><![CDATA[AAAA<]]></cenc:pssh></{p}ContentProtection>")
    ladders = {}
    for index, (_, _, codecs) in enumerate(representations):
        ladders.setdefault(codecs, []).append(f"p/0/{index}")
    pair.choose_drops(ladders.values())
    for index, (name, bitrate, codecs) in enumerate(representations):
        pair.add(chance.choice(["", "\n\t", "<!-- next -->", '<Vendor a="&#233;&amp;"/>']))
        pair.kept = f"p/0/{index}" not in pair.without
        pair.add(f'<{p}Representation id="{name}" bandwidth="{bitrate}" codecs="{codecs}">')
        pair.add(f'<{p}SegmentTemplate duration="1" initialization={quote}')
        pair.url("init-$RepresentationID$.mp4", "/film/", foreign=not playable, amp="&amp;")
        pair.add(f"{quote} media={quote}")
        pair.url("$RepresentationID$-$Number%03d$.m4s", "/film/", foreign=not playable, amp="&amp;")
        pair.add(quote + chance.choice(["/>", f" ></{p}SegmentTemplate >"]) + f"</{p}Representation>")
        pair.kept = True
    pair.add(f"</{p}AdaptationSet></{p}Period></{p}MPD>\n")
    return pair
