"""Device sharing without processes: datagrams, the directory, and a neighbour that is no help."""

import asyncio
import hashlib
from contextlib import suppress
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellcache.coding import BadPacket, Collaborator, Fragment, digest_of
from cellcache.coding.wire import split_message
from cellcache.downloads import Neighbour, format_ids, parse_ids
from cellcache.errors import CellcacheError
from cellcache.sizes import BLOCK_SIZE
from cellcache_services.controller.devices import EXPIRY_SECONDS, Directory
from cellcache_services.device import datagrams
from cellcache_services.device.datagrams import Hello, Symbols, pack, unpack
from cellcache_services.device.exchange import Exchange, code_for
from cellcache_services.device.party import Party
from cellcache_services.device.shelf import Shelf
from cellcache_services.device.tally import Tally

seeded = settings(derandomize=True, deadline=None)
TAG, SECRET = b"an objec", b"secret"


def device(number: int) -> Neighbour:
    return Neighbour(device=f"{number:016x}", address="127.0.0.1", port=number)


def test_every_datagram_fits_the_least_mtu_of_ipv6():
    code = code_for(BLOCK_SIZE, 0)
    message = Collaborator.knowing(code, bytes(BLOCK_SIZE)).receive(Collaborator(code).wanted())
    symbols = Symbols("f" * 16, 2**32 - 1, split_message(message, datagrams.MESSAGE_SIZE)[0])
    hello = Hello("f" * 16, True, [(2**31, 2**31)] * datagrams.MAX_RUNS, [2**31] * datagrams.MAX_RUNS)
    assert all(len(pack(datagram, TAG, SECRET)) <= 1232 for datagram in (symbols, hello))


def test_a_datagram_that_is_damaged_or_from_another_meeting_is_refused():
    hello = Hello("a", True, [(0, 3)], [3])
    packed = pack(hello, TAG, SECRET)
    assert unpack(packed, SECRET) == hello
    flipped = [packed[:at] + bytes([packed[at] ^ 1]) + packed[at + 1 :] for at in range(len(packed))]
    for bad in [*flipped, packed[:-1], b"", pack(hello, TAG, b"another")]:
        with pytest.raises(BadPacket):
            unpack(bad, SECRET)


@seeded
@given(
    st.lists(
        st.one_of(st.integers(-2, 2**40), st.binary(), st.text(), st.lists(st.integers(-1, 3))), max_size=5
    )
)
def test_signed_nonsense_is_read_or_refused(fields):
    with suppress(BadPacket):
        assert unpack(pack(fields, TAG, SECRET), SECRET).sender == fields[1]


@seeded
@given(st.lists(st.integers(0, 40), min_size=1), st.text("0123456789-, x", max_size=30))
def test_ids_come_back_from_their_text_and_other_text_stays_in_bounds(ids, text):
    assert parse_ids(format_ids(ids), len(ids)) == tuple(ids)
    with suppress(CellcacheError):
        assert len(parse_ids(text, 100)) <= 100


def test_neighbours_are_the_nearest_in_range_that_want_the_same_title():
    directory = Directory()
    for number, title, x, reach in [
        (1, "a", 9, 15),
        (2, "a", 3, 15),
        (3, "a", 20, 99),
        (4, "a", 6, 5),
        (5, "b", 1, 15),
    ]:
        directory.meet(title, device(number), (x, 0), reach, now=0)
    assert directory.meet("a", device(6), (0, 0), 15, now=1) == [device(2), device(1)]
    assert directory.meet("a", device(7), (0, 0), 15, now=EXPIRY_SECONDS) == [device(6)]
    assert len(directory) == 2


def test_the_directory_is_bounded():
    directory = Directory(limit=20)
    met = [directory.meet("ab"[number % 2], device(number), None, 15, now=0) for number in range(1, 100)]
    assert (len(directory), len(met[-1])) == (20, 7)


def test_a_full_shelf_drops_the_block_used_longest_ago():
    shelf = Shelf(capacity=20)
    shelf.put(TAG, 0, bytes(10))
    shelf.put(TAG, 1, bytes(10))
    shelf.get(TAG, 0)
    shelf.put(TAG, 2, bytes(10))
    assert (shelf.held(TAG), shelf.used) == ([0, 2], 20)


@pytest.mark.parametrize("neighbour_sends", [bytes(3000), None])
async def test_a_neighbour_that_sends_wrong_symbols_or_none_costs_only_a_download(neighbour_sends):
    block, tally = b"right!" * 500, Tally()

    async def minted(cell, index, code, ids):
        return Fragment(code, digest_of(block), tuple(ids), code.encode(block, ids))

    async def sha256(cell, index):
        return hashlib.sha256(block).hexdigest()

    remote = SimpleNamespace(
        description=SimpleNamespace(size=3000), cells={"a": ""}, minted=minted, sha256=sha256
    )
    radio = SimpleNamespace(send=lambda *_: None, queue=lambda *_: None)
    party = Party("me", TAG, None, radio, tally)
    party.welcome(Hello("other", True, [(0, 1)], []), ("127.0.0.1", 9))
    exchange = Exchange(0, remote, party, 0.05, tally)
    exchange.needed = True
    running = asyncio.create_task(exchange.run())
    await asyncio.sleep(0)
    if neighbour_sends:
        exchange.take(
            Collaborator.knowing(exchange.node.code, neighbour_sends).receive(exchange.node.wanted())
        )
    assert await running == block
    assert (tally.blocks_refused, tally.downloaded_bytes) == (bool(neighbour_sends), 3000)
