"""An LT code for blocks of one length."""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import xxhash

from cellcache.coding import kernel
from cellcache.coding.errors import BadPacket, CodingError, NotEnoughPackets
from cellcache.coding.generator import MAX_SYMBOLS, cover, cover_mask
from cellcache.coding.kernel import Buffer
from cellcache.coding.solver import equation, solve
from cellcache.coding.span import Span

DEFAULT_SYMBOLS = 256
_FEWEST_SYMBOLS = 32
_SMALL_SYMBOL = 512


def symbols_for(length: int) -> int:
    """A good K for a block: the default, halved while that leaves symbols too small to XOR quickly."""
    symbols = DEFAULT_SYMBOLS
    while symbols > _FEWEST_SYMBOLS and length < symbols * _SMALL_SYMBOL:
        symbols //= 2
    return symbols


def digest_of(block: Buffer) -> bytes:
    """A block's XXH3-128. It names the block and detects damage, but does not stop a forger."""
    return xxhash.xxh3_128_digest(flat(block))


@dataclass(frozen=True, slots=True)
class Code:
    """Cuts `length` bytes into equal symbols, the last padded with zeros. A packet is an XOR of some."""

    length: int
    symbols: int = DEFAULT_SYMBOLS
    systematic: bool = False
    """Whether the packets with ids below `symbols` are the symbols themselves."""

    def __post_init__(self) -> None:
        if self.length < 0:
            raise CodingError(f"a block cannot be {self.length} bytes long")
        if not 1 <= self.symbols <= MAX_SYMBOLS:
            raise CodingError(f"a block cannot have {self.symbols} symbols; use 1 to {MAX_SYMBOLS}")

    @property
    def symbol_size(self) -> int:
        """Bytes in a symbol, and so in a packet's payload."""
        return -(-self.length // self.symbols)

    def cover(self, packet_id: int) -> tuple[int, ...]:
        """The symbols that a packet is the XOR of."""
        return cover(self.symbols, self.systematic, packet_id)

    def lacking(self, ids: Iterable[int]) -> int:
        """The fewest further packets that could make these decode; 0 if they do."""
        span = Span(cover_mask(self.symbols, self.systematic, packet_id) for packet_id in ids)
        return self.symbols - span.rank if self.length else 0

    def encode(self, block: Buffer, ids: Iterable[int]) -> bytes:
        """The payloads of the given packets, one after another."""
        source: Buffer = flat(block)
        if len(source) != self.length:
            raise CodingError(f"this code is for blocks of {self.length} bytes, not {len(source)}")
        ids = tuple(ids)
        if padding := self.symbols * self.symbol_size - self.length:
            source = b"".join((source, bytes(padding)))  # type: ignore[arg-type]
        if self.systematic and ids and ids[0] >= 0 and _run_length(ids, self.symbols) == len(ids):
            return bytes(source[ids[0] * self.symbol_size : (ids[-1] + 1) * self.symbol_size])
        payloads = kernel.blank(len(ids) * self.symbol_size)
        kernel.replay(_encoding(self.symbols, self.systematic, ids), [source, payloads], self.symbol_size)
        return payloads

    def decode(self, parts: Iterable[tuple[Sequence[int], Buffer]], digest: bytes | None = None) -> bytes:
        """Rebuild the block from pairs of ids and payloads, in any order, repeats and all.

        Bare payloads carry no check, so pass the block's digest unless they were checked already.
        """
        fragments = [(ids, self.checked_payloads(ids, payloads)) for ids, payloads in parts]
        block = self._concatenate(fragments) if self.systematic else None
        if block is None:
            block = self._solve(fragments)
        return verified(block[: self.length], digest)

    def checked_payloads(self, ids: Sequence[int], payloads: Buffer) -> memoryview:
        """A view of the payloads, once it is sure that there is exactly one for each id."""
        view = flat(payloads)
        if len(view) != len(ids) * self.symbol_size:
            raise BadPacket(f"{len(ids)} packets take {len(ids) * self.symbol_size} bytes, not {len(view)}")
        return view

    def _concatenate(self, fragments: list[tuple[Sequence[int], memoryview]]) -> bytes | None:
        """The block, if the fragments begin with runs of source symbols that make it up."""
        runs, reached = [], 0
        for ids, payloads in sorted(
            (part for part in fragments if len(part[0])), key=lambda part: part[0][0]
        ):
            if ids[0] == reached < self.symbols:
                length = _run_length(tuple(ids), self.symbols)
                runs.append(payloads[: length * self.symbol_size])
                reached += length
        return b"".join(runs) if reached == self.symbols else None

    def _solve(self, fragments: list[tuple[Sequence[int], memoryview]]) -> bytes:
        known = _equations(self.symbols, self.systematic)
        equations = [known[packet_id] for ids, _ in fragments for packet_id in ids]
        if not self.length:
            return b""
        block = solve(equations, [payloads for _, payloads in fragments], self.symbols, self.symbol_size)
        if block is None:
            raise NotEnoughPackets(self.lacking(packet_id for ids, _ in fragments for packet_id in ids))
        return block


def verified(block: bytes, digest: bytes | None) -> bytes:
    """The block, unless it has another digest than the one given."""
    if digest is not None and digest_of(block) != digest:
        raise BadPacket("the decoded block fails its digest: a packet is corrupt or of another block")
    return block


def flat(buffer: Buffer) -> memoryview:
    """Any buffer as contiguous bytes, copied only if it must be."""
    view = memoryview(buffer)  # type: ignore[arg-type]
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


class _Equations(dict[int, bytes]):
    """Equations by packet id. A cached call for each packet would cost as much as solving does."""

    _LIMIT = 8192

    def __init__(self, symbols: int, systematic: bool) -> None:
        self._code = symbols, systematic

    def __missing__(self, packet_id: int) -> bytes:
        if len(self) >= self._LIMIT:
            self.clear()
        self[packet_id] = found = equation(cover(*self._code, packet_id))
        return found


_equations = lru_cache(maxsize=16)(_Equations)


@lru_cache(maxsize=64)
def _encoding(symbols: int, systematic: bool, ids: tuple[int, ...]) -> bytes:
    known = _equations(symbols, systematic)
    return b"".join(array("i", [row]).tobytes() + known[i] for row, i in enumerate(ids, symbols))


@lru_cache(maxsize=64)
def _run_length(ids: tuple[int, ...], symbols: int) -> int:
    return next((n for n, i in enumerate(ids) if i != ids[0] + n or i >= symbols), len(ids))
