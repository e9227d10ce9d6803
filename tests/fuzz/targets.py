"""What the fuzzer feeds. A target takes bytes, and raises unless cellcache accepts or refuses them."""

import asyncio
import io
import logging
import socket
import ssl
import struct
import tempfile
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path

import msgspec
from xxhash import xxh3_64_intdigest

from cellcache import playlists
from cellcache.http.heads import Head
from cellcache.placement import Stripe, block_id
from cellcache_services.cell import app, protocol
from cellcache_services.cell.access_log import AccessLog
from cellcache_services.cell.group.placer import fragment_manifest
from cellcache_services.cell.group.transport import PEER_ROUTE, encode
from cellcache_services.cell.identity import Identity
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.server.listener import Listener
from cellcache_services.cell.service import Service
from cellcache_services.cell.settings import CellSettings
from cellcache_services.cell.storage import pieces
from cellcache_services.cell.storage.state import StateDirectory
from cellcache_services.runtime.auth import Token
from tests.cell.scripted_origin import scripted_origin

TOKEN = "a-token-for-fuzzing"
PAYLOAD = bytes(range(64))
HEAD = Head("/a.mp4", "1", len(PAYLOAD), (("cache-control", "max-age=9"),), 1.0, 1.0)
PIECE = pieces.whole_piece(HEAD, 0, PAYLOAD, "fuzzed")
FRAGMENT = fragment_manifest(PIECE.manifest, Stripe(("fuzzed", "b", "c"), 2, True, ((0,), (1,), (2,))), 0)

PLAYLISTS = [
    b'#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",URI="a.m3u8"\n#EXT-X-STREAM-INF:BANDWIDTH=9,AUDIO="a",'
    b'CODECS="avc1.4d,mp4a.40",RESOLUTION=2x1\n/low.m3u8\n'
    b"#EXT-X-STREAM-INF:BANDWIDTH=99\nhttp://o.test/hi.m3u8\n",
    b'#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXT-X-MEDIA-SEQUENCE:3\n#EXT-X-MAP:URI="i.mp4",BYTERANGE="9@0"\n'
    b'#EXT-X-KEY:METHOD=AES-128,URI="k"\n#EXTINF:4.0,\n#EXT-X-BYTERANGE:10@9\n1.ts?x\n#EXT-X-ENDLIST\n',
    b'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="PT8S">'
    b"<BaseURL>/v/</BaseURL><Period>"
    b'<AdaptationSet mimeType="video/mp4"><SegmentTemplate timescale="1" duration="2" initialization="i" '
    b'media="$RepresentationID$/$Number%03d$.m4s"/><Representation id="a" bandwidth="9"/>'
    b'<Representation id="b" bandwidth="99"/></AdaptationSet></Period></MPD>',
    b'<MPD type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z" timeShiftBufferDepth="PT9S"><Period '
    b'start="PT0S"><AdaptationSet><Representation id="a" bandwidth="9"><SegmentTemplate media="$Time$">'
    b'<SegmentTimeline><S t="0" d="2" r="-1"/></SegmentTimeline></SegmentTemplate></Representation>'
    b'<Representation id="b" bandwidth="1"><SegmentList duration="1"><SegmentURL media="a" mediaRange="0-9"/>'
    b"</SegmentList></Representation></AdaptationSet></Period></MPD>",
]
REQUESTS = [
    b"GET /a.mp4?user=ann&CMCD=nor%3D%22b.ts%22%2Csid%3D%22s%22%2Cbl%3D9 HTTP/1.1\r\nHost: c\r\n\r\n" * 2,
    b'GET /a.mp4 HTTP/1.1\r\nHost: c\r\nRange: bytes=1-9,-5\r\nIf-Range: "x"\r\nIf-None-Match: W/"x", *\r\n'
    b"If-Modified-Since: Sun, 06 Nov 1994 08:49:37 GMT\r\nCache-Control: max-age=5, max-stale=1\r\n\r\n",
    b"HEAD http://c/%2e/a.mp4 HTTP/1.0\r\nConnection: keep-alive\r\n"
    b"Cookie: a=b\r\nAuthorization: Basic eA\r\n\r\n",
    b"POST /b HTTP/1.1\r\nHost: c\r\nTransfer-Encoding: chunked\r\n"
    b"Expect: 100-continue\r\n\r\n1\r\nx\r\n0\r\n\r\n",
    b"OPTIONS /a.mp4 HTTP/1.1\r\nHost: c\r\nOrigin: o\r\nAccess-Control-Request-Method: GET\r\n\r\n",
    b"GET /all.m3u8 HTTP/1.1\r\nHost: c\r\nConnection: upgrade\r\nUpgrade: h2c\r\n"
    b"Accept-Encoding: gzip\r\n\r\n",
    b"GET /_cellcache/health?a HTTP/1.1\r\nHost: c\r\nContent-Length: 1\r\n\r\nx",
]


def _envelopes():
    name, want = protocol.block_name(block_id("/a.mp4", 0)), protocol.Want("/a.mp4", "/a.mp4")
    fragment = pieces.Piece(FRAGMENT, memoryview(PAYLOAD[:32]))
    calls = [
        protocol.Lookup("/a.mp4", 0, "1", 1, 9),
        protocol.GetBytes(name, PIECE.manifest.digest, 1, 9),
        protocol.Get(name),
        protocol.Put(PIECE),
        protocol.Put(fragment),
        protocol.Amend(fragment),
        protocol.Offer(PIECE),
        protocol.Touch(name, 2, 64),
        protocol.Drop(name, 9e9),
        protocol.Check([(name, 1.0)]),
        protocol.Adopt(FRAGMENT),
        protocol.MarkStale("/a.mp4"),
        protocol.Follow("/a.mp4", "1", "reader", 0, 9, True, "ann", (HEAD, want), True),
        protocol.Leave("/a.mp4", "1", "reader", True),
    ]
    return [encode(protocol.Envelope("b", 0, [], [call], protocol.VERSION)) for call in calls]


SEEDS = {
    "playlist": PLAYLISTS,
    "piece": [msgspec.msgpack.encode(manifest) for manifest in (PIECE.manifest, FRAGMENT)],
    "request": REQUESTS,
    "peer": _envelopes(),
}


def playlist(data):
    try:
        parsed = playlists.parse("/show/list", data, limit=200, now=60)
    except playlists.PlaylistError:
        return
    assert playlists.rewrite(parsed, locate=lambda _: None) == data, "a rewrite that changes nothing did"
    steering = playlists.Steering("http://controller.test/steering", "a", "http://cell.test")
    without = [rendition.name for rendition in parsed.renditions[1:]]
    playlists.rewrite(parsed, without=without, query="p=1", steering=steering)


def piece(data):
    """The bytes as a whole file, and as a manifest under a right digest."""
    for payload in (PAYLOAD, PAYLOAD[:32]):
        preamble = struct.pack("<4sHIQQ", b"CCPC", 1, len(data), *map(xxh3_64_intdigest, (data, payload)))
        for file in map(io.BytesIO, (data, preamble + data + payload)):
            with suppress(pieces.Damaged):
                header = pieces.read_header(file)
                pieces.check_payload(file, header)
                opened = pieces.OpenPiece(header.manifest, payload)
                assert opened.manifest.block >= 0 and opened.manifest.holder is not None
                opened.own_part(0, 9)


class _Errors(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.records = []

    def emit(self, record):
        self.records.append(record)


@contextmanager
def running_cell():
    """A whole cell in this process. Yields a function that sends it bytes and returns what it answers."""
    errors, stack = _Errors(), AsyncExitStack()
    with (
        tempfile.TemporaryDirectory() as folder,
        scripted_origin() as origin,
        socket.create_server(("127.0.0.1", 0)) as listening,
        asyncio.Runner() as runner,
    ):
        origin.publish("/a.mp4", body=PAYLOAD)
        origin.publish("/all.m3u8", body=PLAYLISTS[0])
        address = listening.getsockname()

        async def start():
            settings = CellSettings(id="fuzzed", origin=origin.url, state_dir=Path(folder), capacity="8MiB")
            state, token = StateDirectory(settings.state_dir), Token(TOKEN)
            stack.callback(state.close)
            log = AccessLog("fuzzed", False, None, Metrics())
            service = Service(
                settings, Identity.of(settings, address[1]), token, ssl.create_default_context(), state, log
            )
            await stack.enter_async_context(service.running())
            stack.push_async_callback(Listener(listening, None, app._routes(service, token)).close, 0)
            await service.content.ready.wait()

        async def exchange(data):
            reader, writer = await asyncio.open_connection(*address)
            try:
                with suppress(OSError):  # a timeout too: a request may wait for a body, or for the origin
                    writer.write(data)
                    writer.write_eof()
                    return await asyncio.wait_for(reader.read(), 2)
                return b""
            finally:
                writer.transport.abort()

        def send(data):
            answer = runner.run(exchange(data))
            if errors.records:
                record, errors.records = errors.records[0], []
                raise AssertionError(record.getMessage()) from (record.exc_info or [None] * 2)[1]
            return answer

        logging.getLogger().addHandler(errors)
        runner.run(start())
        try:
            yield send
        finally:
            logging.getLogger().removeHandler(errors)
            runner.run(stack.aclose())


def as_peer_call(data):
    head = f"POST {PEER_ROUTE} HTTP/1.1\r\nHost: c\r\nAuthorization: Bearer {TOKEN}\r\n"
    return f"{head}Content-Length: {len(data)}\r\n\r\n".encode() + data


@contextmanager
def target(name):
    if name in ("request", "peer"):
        with running_cell() as send:
            yield send if name == "request" else lambda data: send(as_peer_call(data))
    else:
        yield {"playlist": playlist, "piece": piece}[name]
