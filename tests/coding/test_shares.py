"""The packets that cells are given keep their promises, on real bytes."""

import random
from itertools import combinations

import pytest

from cellcache.coding import Code, CodingError, share_ids, survivor_ids
from cellcache.coding.shares import mended_ids, parity_cell_ids, source_runs


def decodes_without(code: Code, shares, losses: int) -> bool:
    block = random.Random(0).randbytes(code.length)
    parts = [(ids, code.encode(block, ids)) for ids in shares]
    return all(code.decode(kept) == block for kept in combinations(parts, len(parts) - losses))


@pytest.mark.parametrize("symbols", [1, 5, 32, 64])
@pytest.mark.parametrize(
    ("cells", "survive"), [(1, 0), (2, 1), (3, 1), (3, 2), (4, 0), (6, 2), (7, 1), (32, 1)]
)
def test_a_block_survives_every_promised_loss(symbols, cells, survive):
    shares = survivor_ids(symbols, cells, survive)
    assert len(shares) == cells
    assert decodes_without(Code(999, symbols, systematic=True), shares, survive)


@pytest.mark.parametrize("cells", range(2, 33))
def test_one_loss_costs_the_least_that_any_code_could_and_sources_come_first(cells):
    shares = survivor_ids(256, cells, 1)
    sources = [[packet for packet in ids if packet < 256] for ids in shares]
    assert [packet for run in sources for packet in run] == list(range(256))
    assert all(list(ids[: len(run)]) == run for ids, run in zip(shares, sources, strict=True))
    assert sum(map(len, shares)) == 256 + -(-256 // (cells - 1))


def test_nine_cells_hold_an_eighth_each():
    assert [len(ids) for ids in survivor_ids(256, 9, 1)] == [32] * 9


def test_two_losses_cost_little_more_than_reed_solomon():
    assert sum(map(len, survivor_ids(256, 9, 2))) / 256 < 1.02 * 9 / 7


@pytest.mark.parametrize("symbols", [1, 32, 256])
@pytest.mark.parametrize(("cells", "redundancy"), [(1, 1), (2, 1), (3, 1.2), (9, 1.2)])
def test_plain_shares_are_even_and_decode(symbols, cells, redundancy):
    shares = share_ids(symbols, cells, redundancy)
    assert all(0 <= len(ids) - symbols * redundancy / cells < 1 for ids in shares)
    assert decodes_without(Code(999, symbols), shares, 0)


def test_plain_shares_with_room_for_a_loss_survive_it():
    assert decodes_without(Code(999), share_ids(256, 3, 1.6), 1)


@pytest.mark.parametrize(
    "impossible",
    [
        lambda: survivor_ids(256, 3, 3),
        lambda: survivor_ids(256, 0, 0),
        lambda: share_ids(256, 3, 0.9),
        lambda: share_ids(256, 3, float("nan")),
        lambda: share_ids(0, 3, 1.2),
    ],
)
def test_an_impossible_promise_is_refused(impossible):
    with pytest.raises(CodingError):
        impossible()


@pytest.mark.parametrize("cells", [3, 4, 6, 9])
def test_a_parity_cell_covers_any_one_loss_and_so_does_its_stripe_once_mended(cells):
    block, code = random.Random(cells).randbytes(256 * 40), Code(256 * 40, 256, systematic=True)

    def assert_survives_a_loss(shares):
        for lost in range(len(shares)):
            assert (
                code.decode((ids, code.encode(block, ids)) for ids in shares[:lost] + shares[lost + 1 :])
                == block
            )

    shares = parity_cell_ids(256, cells)
    assert_survives_a_loss(shares)
    assert {cell for cell, _, _ in source_runs(256, shares)} == set(range(cells - 1))
    assert mended_ids(256, (shares[0], (), *shares[2:]), shares, 1) == shares
    if cells > 3:
        mended = mended_ids(256, shares[1:], parity_cell_ids(256, cells - 1), 1)
        assert all(new[: len(old)] == old for old, new in zip(shares[1:], mended, strict=True))
        assert_survives_a_loss(mended)
