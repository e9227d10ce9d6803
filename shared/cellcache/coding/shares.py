"""Which packets each cell holds. Every answer is checked, on indices, to decode as it promises."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, count
from math import ceil, isfinite

from cellcache.coding.errors import CodingError
from cellcache.coding.generator import MAX_SYMBOLS, cover_mask, mask_of, parity_id
from cellcache.coding.span import Span

Shares = tuple[tuple[int, ...], ...]
"""Packet ids, cell by cell."""


@lru_cache(maxsize=256)
def share_ids(symbols: int, cells: int, redundancy: float) -> Shares:
    """Plain LT packets, `redundancy / cells` of a block for each cell, that together decode.

    Where the cells that remain after one loss hold a block's worth, they decode too.
    """
    _check(symbols, cells)
    if not (isfinite(redundancy) and 1 <= redundancy <= 64):
        raise CodingError(f"a redundancy of {redundancy} is out of range; use 1 to 64")
    each = ceil(round(symbols * redundancy / cells, 6))
    losses: list[tuple[int, ...]] = [()]
    if each * (cells - 1) >= symbols * 1.05:
        losses = list(combinations(range(cells), 1))
    for start in count(0, each * cells):
        shares = _deal(symbols, cells, each, count(start))
        if all(_lacking(symbols, False, shares, lost) == 0 for lost in losses):
            return shares
    raise AssertionError("unreachable")


def _deal(symbols: int, cells: int, each: int, ids: Iterator[int]) -> Shares:
    """Deal ids round the cells, passing over a useless packet only when there is no room for one."""
    span, dealt = Span(), list[int]()
    while room := each * cells - len(dealt):
        packet_id = next(ids)
        if span.add(cover_mask(symbols, False, packet_id)) or room > symbols - span.rank:
            dealt.append(packet_id)
    return tuple(tuple(dealt[cell * each : (cell + 1) * each]) for cell in range(cells))


@lru_cache(maxsize=256)
def survivor_ids(symbols: int, cells: int, survive: int) -> Shares:
    """Systematic packets that decode after the loss of any `survive` cells.

    Each cell's ids begin with a run of source symbols, and the runs are in order. To survive one loss
    takes the fewest packets that any code could; to survive more takes a few beyond that.
    """
    _check(symbols, cells)
    if not 0 <= survive < cells:
        raise CodingError(f"{cells} cells cannot survive {survive} losses; use 0 to {cells - 1}")
    if survive == 1:
        shares = _rotating_parity(symbols, cells)
    else:
        shares = [list(run) for run in _runs(_split(symbols, cells), symbols)]
    fresh = count(symbols)
    # No code does with less. Starting here keeps the cells even.
    for _ in range(ceil(symbols * cells / (cells - survive)) - sum(map(len, shares))):
        min(shares, key=len).append(next(fresh))
    for lost in combinations(range(cells), survive):
        _cover_loss(symbols, shares, lost, fresh)
    return tuple(map(tuple, shares))


def _rotating_parity(symbols: int, cells: int) -> list[list[int]]:
    """RAID 5's layout: a cell's run meets each parity at most once, and it holds those that it misses."""
    stride = ceil(symbols / (cells - 1))
    parities = _split(stride, cells)
    shares, start = [], 0
    for run, held in zip(_runs([stride - held for held in parities], symbols), parities, strict=True):
        start += stride - held
        shares.append([*run, *(parity_id(stride, (start + step) % stride) for step in range(held))])
    return shares


def _cover_loss(symbols: int, shares: list[list[int]], lost: Sequence[int], fresh: Iterator[int]) -> None:
    """Give the other cells repair packets until they can rebuild the lost cells' symbols."""
    missing = mask_of(i for cell in lost for i in shares[cell] if i < symbols)
    others = [share for cell, share in enumerate(shares) if cell not in lost]
    span = Span(cover_mask(symbols, True, i) & missing for share in others for i in share if i >= symbols)
    while span.rank < missing.bit_count():
        packet_id = next(fresh)
        if span.add(cover_mask(symbols, True, packet_id) & missing):
            min(others, key=len).append(packet_id)


def _lacking(symbols: int, systematic: bool, shares: Shares, lost: Sequence[int]) -> int:
    kept = (i for cell, share in enumerate(shares) if cell not in lost for i in share)
    return symbols - Span(cover_mask(symbols, systematic, i) for i in kept).rank


def _split(total: int, parts: int) -> list[int]:
    return [total // parts + (part < total % parts) for part in range(parts)]


def _runs(lengths: Sequence[int], symbols: int) -> Iterator[range]:
    start = 0
    for length in lengths:
        yield range(start, min(symbols, start + length))
        start += length


def _check(symbols: int, cells: int) -> None:
    if not 1 <= symbols <= MAX_SYMBOLS or cells < 1:
        raise CodingError(
            f"cannot spread {symbols} symbols over {cells} cells; use 1 to {MAX_SYMBOLS} symbols"
        )
