"""Cooperative decoding (Chen et al.) as a state machine with no I/O: messages in, messages out."""

from array import array
from collections.abc import Sequence
from typing import Self

import numpy as np

from cellcache.coding import kernel
from cellcache.coding.code import Code, verified
from cellcache.coding.errors import BadPacket, NotEnoughPackets
from cellcache.coding.generator import cover_mask, symbols_in
from cellcache.coding.kernel import Buffer
from cellcache.coding.solver import equation, solve
from cellcache.coding.span import Span
from cellcache.coding.wire import DIGEST_SIZE, Kind, seal, unseal


class Collaborator:
    """One of several nodes that each hold some packets of a block and decode it together.

    Every node sends the others what `peel` gives and passes what they send to `receive`. When no node has
    more to peel, they send what `reduced` gives, and elimination finishes the block. Messages may be lost,
    repeated or reordered: `wanted` asks for what is still missing, and `receive` answers.

    With a digest, messages about other blocks are refused and the block is checked.
    """

    def __init__(
        self, code: Code, ids: Sequence[int] = (), payloads: Buffer = b"", digest: bytes | None = None
    ) -> None:
        self.code = code
        self.local = 0
        """Symbols decoded here, by peeling or by elimination."""
        self.sent = 0
        """Symbols and reduced packets put in messages."""
        self.received = 0
        """Symbols and reduced packets taken from messages, repeats included."""
        self._digest = digest
        self._tag = bytes(DIGEST_SIZE) if digest is None else digest
        self._unknown = (1 << code.symbols) - 1 if code.length else 0
        self._symbols = np.empty((code.symbols, code.symbol_size), np.uint8)
        self._ids: list[int] = []
        self._payloads: list[Buffer] = []
        self._open: list[tuple[int, int]] = []
        """Own packets that may still give something: each one's cover as a mask, and its place in `_ids`."""
        self._theirs: dict[int, memoryview] = {}
        """Reduced packets from the others, by mask."""
        self._eliminate_due = False
        self.add(ids, payloads)

    @classmethod
    def knowing(cls, code: Code, block: bytes, digest: bytes | None = None) -> Self:
        """A node that has the whole block already, and only answers others."""
        node = cls(code, digest=digest)
        padded = block.ljust(code.symbols * code.symbol_size, b"\0")
        node._symbols = np.frombuffer(padded, np.uint8).reshape(code.symbols, code.symbol_size)
        node._unknown = 0
        return node

    def add(self, ids: Sequence[int], payloads: Buffer) -> None:
        """Take in more packets of this node's own."""
        view = self.code.checked_payloads(ids, payloads)
        masks = [cover_mask(self.code.symbols, self.code.systematic, packet_id) for packet_id in ids]
        self._open += [(mask, place) for place, mask in enumerate(masks, len(self._ids))]
        self._ids += ids
        self._payloads.append(view)
        self._eliminate_due = bool(self._theirs)

    def peel(self) -> bytes:
        """Run belief propagation on this node's packets. The message has the new symbols; empty if none."""
        program, found = array("i"), list[int]()
        unknown, progress = self._unknown, True
        while progress:
            progress = False
            for mask, place in self._open:
                if (mask & unknown).bit_count() == 1:
                    symbol = (mask & unknown).bit_length() - 1
                    program += self._step(symbol, place, unknown)
                    found.append(symbol)
                    unknown ^= 1 << symbol
                    progress = True
            self._open = [packet for packet in self._open if packet[0] & unknown]
        self._replay(program)
        self._unknown = unknown
        self.local += len(found)
        return self._symbols_message(found)

    def reduced(self) -> bytes:
        """For a stall: this node's packets with the known symbols taken out, less any that the rest imply."""
        self._eliminate_due = True
        masks, payloads = self._reduce()
        self.sent += len(masks)
        return seal(Kind.REDUCED, self.code, self._tag, masks, [payloads]) if masks else b""

    def wanted(self) -> bytes:
        """A request for the symbols still unknown here; empty if there are none."""
        return b"" if self.done else seal(Kind.WANTED, self.code, self._tag, [self._unknown], [])

    def receive(self, message: Buffer) -> bytes:
        """Take in another node's message. The answer is empty, unless that node wants symbols known here."""
        if not len(message):
            return b""
        kind, code, tag, labels, payloads = unseal(message)
        if (code, tag) != (self.code, self._tag) or kind is Kind.PACKETS:
            raise BadPacket("a message about another block, or one that is no part of cooperative decoding")
        if kind is Kind.WANTED:
            return self._symbols_message(symbols_in(labels[0] & ~self._unknown) if labels else [])
        self.received += len(labels)
        size = code.symbol_size
        rows = np.frombuffer(payloads, np.uint8).reshape(len(labels), size)
        for label, row in zip(labels, rows, strict=True):
            if kind is Kind.SYMBOLS and self._unknown >> label & 1:
                self._symbols[label] = row
                self._unknown ^= 1 << label
            elif kind is Kind.REDUCED and label & self._unknown and len(self._theirs) < 4 * code.symbols:
                self._theirs[label] = row.data
        self._eliminate_due = bool(self._theirs)
        return b""

    @property
    def done(self) -> bool:
        """Whether the whole block is known here. After a stall, asking runs the elimination."""
        if self._unknown and self._eliminate_due:
            self._eliminate()
        return not self._unknown

    @property
    def missing(self) -> list[int]:
        """The symbols not yet known here."""
        return symbols_in(self._unknown)

    @property
    def lacking(self) -> int:
        """The fewest further symbols or packets that could complete the block here."""
        masks = [*self._theirs, *(mask for mask, _ in self._open)]
        return self._unknown.bit_count() - Span(mask & self._unknown for mask in masks).rank

    def block(self) -> bytes:
        """The block. Raises `NotEnoughPackets` if all that this node has does not determine it."""
        self._eliminate_due = True
        if not self.done:
            raise NotEnoughPackets(self.lacking)
        return verified(self._symbols.reshape(-1)[: self.code.length].tobytes(), self._digest)

    def _eliminate(self) -> None:
        self._eliminate_due = False
        symbols, size = self.code.symbols, self.code.symbol_size
        if len(self._open) + len(self._theirs) < self._unknown.bit_count():
            return
        # In a fixed order, so that the same stall finds its program already solved.
        theirs = sorted(self._theirs)
        own = [self.code.cover(packet_id) for packet_id in self._ids]
        # A row that is not yet known gets an empty equation, which the solver never uses.
        rows = [() if self._unknown >> symbol & 1 else (symbol,) for symbol in range(symbols)]
        equations = [equation(cover) for cover in (*rows, *own, *map(symbols_in, theirs))]
        payloads = [self._symbols, *self._payloads, b"".join(self._theirs[mask] for mask in theirs)]
        if (solved := solve(equations, payloads, symbols, size)) is not None:
            self._symbols = np.frombuffer(solved, np.uint8).reshape(symbols, size)
            self.local += self._unknown.bit_count()
            self._unknown, self._open, self._theirs = 0, [], {}

    def _reduce(self) -> tuple[list[int], bytes]:
        span, program, masks = Span(), array("i"), list[int]()
        first_row = self.code.symbols + len(self._ids)
        for mask, place in self._open:
            if span.add(mask & self._unknown):
                program += self._step(first_row + len(masks), place, self._unknown)
                masks.append(mask & self._unknown)
        payloads = kernel.blank(len(masks) * self.code.symbol_size)
        self._replay(program, payloads)
        return masks, payloads

    def _step(self, target: int, place: int, unknown: int) -> "array[int]":
        """The kernel's step that takes the known symbols out of one of this node's packets."""
        known = [symbol for symbol in self.code.cover(self._ids[place]) if not unknown >> symbol & 1]
        return array("i", (target, 1 + len(known), self.code.symbols + place, *known))

    def _replay(self, program: "array[int]", output: bytes = b"") -> None:
        kernel.replay(program.tobytes(), [self._symbols, *self._payloads, output], self.code.symbol_size)

    def _symbols_message(self, symbols: Sequence[int]) -> bytes:
        if not symbols:
            return b""
        self.sent += len(symbols)
        return seal(Kind.SYMBOLS, self.code, self._tag, symbols, [self._symbols[list(symbols)]])
