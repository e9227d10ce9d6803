"""Where blocks lie in a group, and what each cell holds. Live cells and the simulator both run this."""

from cellcache.placement.group import Group, block_id, group_of, split_block_id
from cellcache.placement.holdings import Eviction, Role
from cellcache.placement.ledger import Ledger
from cellcache.placement.placements import PLACEMENTS, PlacementError
from cellcache.placement.stripe import Stripe

__all__ = [
    "PLACEMENTS",
    "Eviction",
    "Group",
    "Ledger",
    "PlacementError",
    "Role",
    "Stripe",
    "block_id",
    "group_of",
    "split_block_id",
]
