"""Where blocks lie in a group, and what each cell holds. Live cells and the simulator both run this."""

from cellcache.placement.group import Group, block_id, group_of, split_block_id
from cellcache.placement.holdings import Eviction, Role
from cellcache.placement.ledger import MAX_DEMOTIONS, Ledger
from cellcache.placement.placements import PLACEMENTS, PlacementError, group_under, layout_of
from cellcache.placement.stripe import Stripe

__all__ = [
    "MAX_DEMOTIONS",
    "PLACEMENTS",
    "Eviction",
    "Group",
    "Ledger",
    "PlacementError",
    "Role",
    "Stripe",
    "block_id",
    "group_of",
    "group_under",
    "layout_of",
    "split_block_id",
]
