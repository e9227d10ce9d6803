"""Which packets each cell holds. Every answer is checked, on indices, to decode as it promises."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, count, islice, takewhile
from math import ceil, isfinite
from operator import eq

from cellcache.coding.errors import CodingError
from cellcache.coding.generator import MAX_SYMBOLS, cover_mask, mask_of, parity_id
from cellcache.coding.span import Span

Shares = tuple[tuple[int, ...], ...]
"""Packet ids, cell by cell."""

_MOST_WASTE = 1.2
"""The space that a mended stripe may take, as a multiple of a fresh one's."""
_CANDIDATES = 4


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


@lru_cache(maxsize=256)
def parity_cell_ids(symbols: int, cells: int) -> Shares:
    """RAID 4's layout, for one loss: the last cell holds only parity, so no healthy read calls it."""
    _check(symbols, cells - 1)
    stride = ceil(symbols / (cells - 1))
    runs = _runs(_split(symbols, cells - 1), symbols)
    return *map(tuple, runs), tuple(parity_id(stride, offset) for offset in range(stride))


@lru_cache(maxsize=256)
def mended_ids(symbols: int, held: Shares, fresh: Shares, survive: int | None) -> Shares | None:
    """The least that cells must add to the packets they hold to be as safe as with a `fresh` layout.

    Each answer begins with what its cell holds. `survive` is None for a code that is not systematic, which
    can only be completed to `fresh`. Returns None where laying the block out anew would be better.
    """
    if completed := _complete(held, fresh):
        return completed
    if survive is None:
        return None
    shares = [list(ids) for ids in held]
    missing = sorted(set(range(symbols)).difference(*held))
    sizes = list(map(len, shares))
    for _ in missing:
        sizes[sizes.index(min(sizes))] += 1
    for share, size in zip(shares, sizes, strict=True):
        gained = size - len(share)
        share += missing[:gained]
        del missing[:gained]
    used = set(range(symbols)).union(*held)
    _cover_losses_evenly(symbols, shares, survive, (i for i in count(symbols) if i not in used))
    total = sum(map(len, shares))
    if total > _MOST_WASTE * sum(map(len, fresh)) or 2 * len(shares) * min(map(len, shares)) < total:
        return None
    return tuple(map(tuple, shares))


@lru_cache(maxsize=256)
def source_runs(symbols: int, shares: Shares) -> tuple[tuple[int, int, int], ...]:
    """The fewest runs of source symbols that make up the block: each one's cell, start and stop."""
    runs, start = [], 0
    while start < symbols:
        length, cell = max((_run_length(ids, start, symbols), -cell) for cell, ids in enumerate(shares))
        if not length:
            return ()
        runs.append((-cell, start, start + length))
        start += length
    return tuple(runs)


def _run_length(ids: Sequence[int], start: int, symbols: int) -> int:
    following = ids[ids.index(start) :] if start in ids else ()
    return sum(1 for _ in takewhile(bool, map(eq, following, range(start, symbols))))


def _complete(held: Shares, fresh: Shares) -> Shares | None:
    """If each cell holds one of the fresh shares or nothing, give the others to those with nothing."""
    left = list(fresh)
    for ids in filter(None, held):
        share = next((share for share in left if ids[: len(share)] == share), None)
        if share is None:
            return None
        left.remove(share)
    return tuple(ids or left.pop(0) for ids in held)


def _cover_losses_evenly(symbols: int, shares: list[list[int]], survive: int, fresh: Iterator[int]) -> None:
    """Add repair packets until any loss is covered, each time the one of a few that helps the most losses."""
    spans = {
        lost: Span(
            cover_mask(symbols, True, i) for cell, ids in enumerate(shares) if cell not in lost for i in ids
        )
        for lost in combinations(range(len(shares)), survive)
    }
    while short := {lost: span for lost, span in spans.items() if span.rank < symbols}:
        worst = min(short, key=lambda lost: short[lost].rank)
        cell = min((cell for cell in range(len(shares)) if cell not in worst), key=lambda c: len(shares[c]))
        helped = [span for lost, span in short.items() if cell not in lost]
        gains = {
            i: sum(cover_mask(symbols, True, i) not in span for span in helped)
            for i in islice(fresh, _CANDIDATES)
        }
        best = max(gains, key=gains.__getitem__)
        if sum(span.add(cover_mask(symbols, True, best)) for span in helped):
            shares[cell].append(best)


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
