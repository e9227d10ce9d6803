"""Dividing a catalogue into lots, each of which a sample takes or leaves as a whole, and drawing them.

A lot is a whole title where titles are many. A sample needs many lots to be representative, so where titles
are few and long, a lot is every n-th segment of one, or a part of a long file. What is drawn of a title is
closed up into a shorter title, because cells follow viewers from each segment or block to the next.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellcache.placement.titles import title_part
from cellcache.sizes import BLOCK_SIZE
from cellcache_loadgen.comparison.blocks import Floats, Integers, blocks_in
from cellcache_loadgen.traces import Trace

_LENGTHS = (256, 64, 16, 8, 4, 2, 1)
"""Of a lot: in segments, or in the blocks of a file."""
_DIGITS = re.compile(r"\d+")


class Lots(NamedTuple):
    """The arrays have an entry for each object."""

    run: Integers
    """A number that the segments of one lot share. Any other object has its own."""
    part_bytes: Integers
    """The length of the parts into which it is cut. A segment in a run is not cut."""
    asked: int
    """About how many lots the log asks for."""


def divide(names: Sequence[str], sizes: Integers, blocks_asked: Floats, wanted: float) -> Lots:
    """The longest lots of which there are as many as wanted, or else single blocks."""
    renditions: dict[str, int] = {}
    rendition, number = np.arange(len(names)), np.full(len(names), -1)
    for index in np.flatnonzero(blocks_asked).tolist():
        if (part := title_part(names[index])).number is not None:
            rendition[index], number[index] = renditions.setdefault(part.rendition, index), part.number
    order = np.lexsort((number, rendition))
    rank = np.empty(len(names), np.int64)  # Segments may be numbered by their times, so count them.
    rank[order] = np.arange(len(names)) - np.searchsorted(rendition[order], rendition[order])
    segments = np.bincount(rendition)[rendition]

    for length in _LENGTHS:
        in_run = (number >= 0) & (length > 1)
        stride = -(-segments // length)
        asked = int(np.where(in_run, rank < stride, np.ceil(blocks_asked / length)).sum())
        if asked >= wanted:
            break
    run = np.unique(rendition * len(names) + rank % stride, return_inverse=True)[1]
    return Lots(run, np.where(in_run, blocks_in(sizes), length) * BLOCK_SIZE, asked)


def renumbered(names: Sequence[str]) -> list[str]:
    """The names of a sample's objects, with each rendition's segments numbered without gaps."""
    renditions: dict[str, list[tuple[int, int]]] = {}
    for index, name in enumerate(names):
        if (part := title_part(name)).number is not None:
            renditions.setdefault(part.rendition, []).append((part.number, index))
    result = list(names)
    for rendition, segments in renditions.items():
        for number, (_, index) in enumerate(sorted(segments)):
            name = names[index]
            for digits in reversed(list(_DIGITS.finditer(name))):
                changed = f"{name[: digits.start()]}{number}{name[digits.end() :]}"
                if (part := title_part(changed)).number == number and part.rendition == rendition:
                    result[index] = changed
                    break
    return result


class Draw:
    """The lots that are in a sample. The parts that are drawn of one file are joined into a shorter file.

    With all lots laid end to end, one is kept each time that `share` times its place passes a whole number.
    Each file is laid down from a random part on, or files of equal length would all give the same part.
    """

    def __init__(
        self, lots: Lots, sizes: Integers, order: Integers, share: float, random: np.random.Generator
    ) -> None:
        """`order` is that in which the runs are laid down."""
        self._sizes, self._part_bytes, self._share, self._phase = (
            sizes,
            lots.part_bytes,
            share,
            random.random(),
        )
        self._parts = blocks_in(sizes, lots.part_bytes)
        lengths, places = np.zeros((2, len(order)), np.int64)
        lengths[lots.run] = self._parts
        places[order] = np.cumsum(lengths[order]) - lengths[order]
        self._place = places[lots.run]
        self._turn = random.integers(self._parts)
        self.objects = self._kept_before(np.arange(len(sizes)), self._parts) > 0
        """Whether any part of each is kept."""

    def touched(self, trace: Trace, object_size: int) -> NDArray[np.bool_]:
        """Whether each request for a kept object reads a kept part, or reads nothing at all."""
        start, stop = trace.spans(object_size)
        return (self._offset(trace.object, stop) > self._offset(trace.object, start)) | (stop == start)

    def cut(self, trace: Trace, object_size: int) -> Trace:
        """The same rows, as ranges of the shortened objects."""
        start, stop = (self._offset(trace.object, edge) for edge in trace.spans(object_size))
        sizes = self._offset(np.arange(len(self._sizes)), self._sizes)
        return replace(trace, sizes=sizes, range_start=start, range_end=stop - 1)

    def _offset(self, objects: NDArray[np.integer], offset: Integers) -> Integers:
        """How many kept bytes lie before an offset."""
        length = self._part_bytes[objects]
        part, within = np.divmod(offset, length)
        before = self._kept_before(objects, part)
        return before * length + within * (self._kept_before(objects, part + 1) - before)

    def _kept_before(self, objects: NDArray[np.integer], part: Integers) -> Integers:
        place, parts, turn = self._place[objects], self._parts[objects], self._turn[objects]

        def passed(steps: Integers | int) -> Integers:
            return ((place + steps) * self._share + self._phase).astype(np.int64)

        end = turn + np.minimum(part, parts)
        return passed(np.minimum(end, parts)) - passed(turn) + passed(np.maximum(end - parts, 0)) - passed(0)
