"""What fuzzing has found, and that its seeds still reach the code that they are meant for."""

import msgspec
import pytest

from cellcache_services.cell import protocol
from cellcache_services.cell.group.transport import encode
from tests.fuzz import targets


@pytest.mark.parametrize(
    "change", [{"position": -17}, {"position": 3}, {"index": -1}, {"runs": [(89, 0, 1)]}]
)
def test_a_manifest_that_cannot_be_is_damage(change):
    targets.piece(msgspec.msgpack.encode(msgspec.to_builtins(targets.FRAGMENT) | change))


def test_seeds_are_accepted_and_a_block_name_that_is_no_number_is_refused():
    for name in ("playlist", "piece"):
        with targets.target(name) as feed:
            for seed in targets.SEEDS[name]:
                feed(seed)
    with targets.running_cell() as send:
        for seed in [*targets.SEEDS["request"], *map(targets.as_peer_call, targets.SEEDS["peer"])]:
            assert not send(seed).startswith(b"HTTP/1.1 400"), seed
        for call in (protocol.Get("9f\x01"), protocol.Touch("%fdc", 2, 64)):
            envelope = encode(protocol.Envelope("b", 0, [], [call], protocol.VERSION))
            assert send(targets.as_peer_call(envelope)).startswith(b"HTTP/1.1 400")


@pytest.mark.parametrize(("target", "headers"), [("/a\x01", {}), ("/a", {"accept": "a\r\nb"})])
def test_a_control_character_from_a_peer_is_not_sent_to_the_origin(target, headers):
    want = protocol.Want("/a.mp4", target, headers)
    call = protocol.Follow("/a.mp4", "1", "reader", 0, 9, fetch=(targets.HEAD, want), force=True)
    with targets.running_cell() as send:
        answer = send(targets.as_peer_call(encode(protocol.Envelope("b", 0, [], [call], protocol.VERSION))))
    assert b"control character" in answer
