"""Notice that the audience has turned to other titles: the favourites fall silent, and newcomers repeat."""

from math import log

_FALL = 8
"""A change is taken to leave the favourites one part in so many of their usual share of the viewers."""
_PROOF = 10.0
"""The logarithm of how much likelier than chance such a change must be."""
_USUALLY = 512
"""Viewers."""
_REPEATS = 0.1
"""The share of the newcomers that must have had a second viewer. A scan has none."""
_MIN_REPEATS = 2
_MIN_SHARE = 0.125
"""Of the blocks held. Fewer newcomers find room without help."""


class Surge:
    """Page's cumulative sum test on whether each new viewer asks for a block that was held before.

    A newcomer counts twice at most, so a crowd on one title is no change of favourites.
    """

    def __init__(self) -> None:
        self.newcomers: dict[int, bool] = {}
        """The blocks missed since the evidence was last nil, and whether a second viewer began at each."""
        self._usually = 0.0
        self._viewers = 0
        self._evidence = 0.0
        self._firsts = self._repeats = 0

    def has_begun(self, block: int, is_hit: bool, held: int) -> bool:
        """Note the block at which a viewer starts. If the favourites have changed, `reset` must follow."""
        repeated = self.newcomers.get(block)
        if repeated:
            return False
        is_favourite = is_hit and repeated is None
        self._viewers += 1
        usually = self._usually
        self._usually += (is_favourite - usually) / min(self._viewers + 1, _USUALLY)
        if is_favourite:
            self._evidence -= log(_FALL)
        else:
            self._evidence += log((1 - usually / _FALL) / (1 - min(usually, 0.99)))
            self.newcomers[block] = repeated is not None
            self._firsts += repeated is None
            self._repeats += repeated is not None
        if self._evidence <= 0:
            self.reset()
        return (
            self._evidence > _PROOF
            and self._repeats >= max(_MIN_REPEATS, _REPEATS * self._firsts)
            and len(self.newcomers) >= _MIN_SHARE * held
        )

    def note_miss(self, block: int, held: int) -> None:
        """Note any miss, after `has_begun` if a viewer starts with it."""
        if len(self.newcomers) > 2 * held:
            self.reset()
        elif self._evidence:
            self.newcomers.setdefault(block, False)

    def reset(self) -> None:
        self._evidence, self._firsts, self._repeats = 0.0, 0, 0
        self.newcomers.clear()
