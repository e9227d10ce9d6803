"""The ways to lay a block over a group."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from cellcache.coding import share_ids, survivor_ids, symbols_for
from cellcache.coding.shares import parity_cell_ids
from cellcache.errors import CellcacheError
from cellcache.messages import Rules
from cellcache.placement.group import Group, group_of
from cellcache.placement.stripe import Stripe
from cellcache.sizes import KIB

MIN_FRAGMENT = 16 * KIB
"""A pool cuts no smaller fragment: it would not repay a file, its disk blocks and a round trip."""


class PlacementError(CellcacheError, ValueError):
    """A name that is no placement."""


class Placement(NamedTuple):
    """One way to place blocks."""

    spread: Callable[[tuple[str, ...], int, Rules], Stripe] | None = None
    """Lays a block of some length over two or more cells. Without it, a block lies whole at its home."""
    adaptive: bool = False
    """Only popular blocks are spread, and readers may keep copies. Otherwise all are spread."""
    by_object: bool = False
    """An object's blocks have one home."""
    in_runs: bool = False
    """`Rules.run` segments of a title, or blocks of a file, have one home."""


def _equal_shares(cells: tuple[str, ...], length: int, rules: Rules) -> Stripe:
    symbols = symbols_for(length)
    if symbols == 1:
        return Stripe.replicas(*cells)
    return Stripe(cells, symbols, False, share_ids(symbols, len(cells), rules.redundancy))


def _survivable(cells: tuple[str, ...], length: int, rules: Rules) -> Stripe:
    survive = min(rules.survive, len(cells) - 1)
    needed = min(len(cells) - survive, length // MIN_FRAGMENT)
    if needed < 2 or not survive:
        return Stripe.replicas(*cells[: survive + 1])
    symbols = symbols_for(length)
    width = needed + survive
    ids = parity_cell_ids(symbols, width) if survive == 1 else survivor_ids(symbols, width, survive)
    return Stripe(cells[:width], symbols, True, ids)


PLACEMENTS: dict[str, Placement] = {
    "whole": Placement(),
    "hashed": Placement(by_object=True),
    "shared": Placement(_equal_shares),
    "pooled": Placement(_survivable, adaptive=True),
    "runs": Placement(_survivable, adaptive=True, in_runs=True),
}


def placement_named(name: str) -> Placement:
    """Look a placement up."""
    if name not in PLACEMENTS:
        raise PlacementError(f"placement {name!r} is unknown; choose from {', '.join(PLACEMENTS)}")
    return PLACEMENTS[name]


def layout_of(rules: Rules) -> tuple[bool, int]:
    """All in some rules that decides a block's home: a `Group`'s `by_object` and `run`."""
    placement = placement_named(rules.placement)
    return placement.by_object, rules.run if placement.in_runs else 0


def group_under(members: Mapping[str, int], rules: Rules) -> Group:
    """The group in which cells of these capacities rank blocks under these rules."""
    return group_of(members, rules.width, *layout_of(rules))
