"""Nodes decode together, over any network."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellcache.coding import BadPacket, Code, Collaborator, NotEnoughPackets, digest_of, share_ids
from cellcache.coding.wire import split_message


def group(code: Code, cells: int, block: bytes) -> list[Collaborator]:
    shares = share_ids(code.symbols, cells, 1.2)
    return [Collaborator(code, ids, code.encode(block, ids), digest_of(block)) for ids in shares]


def broadcast(nodes, messages) -> None:
    for sender, message in zip(nodes, messages, strict=True):
        for node in nodes:
            if node is not sender:
                node.receive(message)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.builds(Code, st.integers(0, 9000), st.sampled_from([1, 8, 32, 100]), st.booleans()),
    st.integers(1, 5),
    st.integers(0, 20),
)
def test_reduced_packets_finish_the_block_wherever_peeling_stops(code, cells, rounds):
    block = random.Random(rounds).randbytes(code.length)
    nodes = group(code, cells, block)
    for _ in range(rounds):
        broadcast(nodes, [node.peel() for node in nodes])
    broadcast(nodes, [node.reduced() for node in nodes])
    assert all(node.done and node.block() == block for node in nodes)
    assert sum(node.received for node in nodes) == (cells - 1) * sum(node.sent for node in nodes)


def test_requests_make_up_for_lost_repeated_and_reordered_messages():
    chance, code = random.Random(3), Code(6400, 64, systematic=True)
    block = chance.randbytes(code.length)
    nodes = [Collaborator(code, ids, code.encode(block, ids)) for ids in (range(32), range(32, 64), ())]

    def deliver(message: bytes, node: Collaborator) -> None:
        parts = split_message(message, 200)
        for part in chance.choices(parts, k=len(parts)):
            node.receive(part)

    for sender in nodes:
        message = sender.peel()
        for node in nodes:
            deliver(message, node)
    assert not any(node.done for node in nodes)
    for _ in range(10):
        for asker, helper in zip(nodes * 2, nodes[1:] + nodes[:1] + nodes[2:] + nodes[:2], strict=True):
            deliver(helper.receive(asker.wanted()), asker)
    assert [node.block() for node in nodes] == [block] * 3
    assert [node.local for node in nodes] == [32, 32, 0]


def test_without_one_node_the_others_say_how_much_is_lacking():
    code = Code(2560)
    nodes = group(code, 3, bytes(2560))[:2]
    broadcast(nodes, [node.reduced() for node in nodes])
    assert not nodes[0].done
    with pytest.raises(NotEnoughPackets) as caught:
        nodes[0].block()
    assert caught.value.lacking == code.lacking(range(206))


def test_a_message_about_another_block_is_refused():
    ours, theirs = (group(Code(64, 8), 2, bytes([fill] * 64))[0] for fill in (1, 2))
    with pytest.raises(BadPacket):
        ours.receive(theirs.reduced())
