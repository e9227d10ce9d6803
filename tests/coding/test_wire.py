"""No corrupt, truncated, repeated or foreign message gives wrong bytes."""

import random
from contextlib import suppress

import pytest
import xxhash
from hypothesis import given, settings
from hypothesis import strategies as st

from cellcache.coding import BadPacket, Code, Collaborator, Decoder, Fragment, NotEnoughPackets, digest_of
from cellcache.coding.wire import split_message

seeded = settings(derandomize=True, deadline=None, max_examples=150)
CODE = Code(500, 20)
BLOCK = random.Random(1).randbytes(CODE.length)
DIGEST = digest_of(BLOCK)


def fragment(ids, block=BLOCK) -> Fragment:
    return Fragment(CODE, digest_of(block), tuple(ids), CODE.encode(block, ids))


def messages() -> list[bytes]:
    node = Collaborator(CODE, range(12), CODE.encode(BLOCK, range(12)), DIGEST)
    symbols = Collaborator.knowing(CODE, BLOCK, DIGEST).receive(node.wanted())
    return [bytes(fragment(range(5))), symbols, node.reduced(), node.wanted()]


def test_a_fragment_comes_back_from_its_bytes():
    assert Fragment.parse(bytes(fragment([7, 3, 2**31 - 1]))) == fragment([7, 3, 2**31 - 1])


def test_every_flipped_byte_and_every_cut_is_noticed():
    message = bytes(fragment(range(3)))
    for at in range(len(message)):
        for damaged in (message[:at], message[:at] + bytes([message[at] ^ 4]) + message[at + 1 :]):
            with pytest.raises(BadPacket):
                Fragment.parse(damaged)


@seeded
@given(st.sampled_from(messages()), st.lists(st.tuples(st.integers(0, 50), st.integers(0, 255)), max_size=3))
def test_a_wrong_message_under_a_right_checksum_never_gives_wrong_bytes(message, changes):
    body = bytearray(message[:-8])
    for at, value in changes:
        body[at % len(body)] = value
    resealed = bytes(body) + xxhash.xxh3_64_digest(body)
    with suppress(BadPacket):
        decoder = Decoder(CODE, DIGEST)
        decoder.add(Fragment.parse(resealed))
        decoder.add(fragment(range(100, 140)))
        assert decoder.block() == BLOCK
    with suppress(BadPacket):
        node = Collaborator(CODE, range(100, 140), CODE.encode(BLOCK, range(100, 140)), DIGEST)
        node.receive(resealed)
        assert node.block() == BLOCK


@seeded
@given(st.binary(max_size=80))
def test_noise_is_no_fragment(noise):
    with pytest.raises(BadPacket):
        Fragment.parse(b"LT\x01" + noise)


def test_a_decoder_counts_a_repeat_as_nothing_and_refuses_another_block():
    decoder = Decoder(CODE, DIGEST)
    useful = decoder.add(fragment(range(10)))
    assert decoder.add(fragment(range(10))) == 0
    with pytest.raises(BadPacket, match="another block"):
        decoder.add(fragment(range(10, 40), bytes(500)))
    with pytest.raises(NotEnoughPackets) as caught:
        decoder.block()
    assert caught.value.lacking == decoder.lacking == 20 - useful
    decoder.add(fragment(range(10, 40)))
    assert decoder.block() == BLOCK


def test_the_parts_of_a_split_message_stand_alone():
    node, parts = Collaborator(CODE, digest=DIGEST), split_message(messages()[1], 130)
    assert max(map(len, parts)) <= 130
    for part in reversed(parts):
        node.receive(part)
    assert node.block() == BLOCK
