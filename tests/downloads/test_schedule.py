"""How long a download takes on links of given rates, in simulated time."""

import pytest

from cellcache.coding import Code, Fragment, share_ids
from cellcache.sizes import BLOCK_SIZE
from cellcache_client.schedule import Schedule

BLOCKS = 24
STEP = 0.005


def seconds(rates: dict[str, float], stored: bool) -> float:
    """Rates are in blocks a second. A cell's two connections share its rate."""
    schedule, shares = Schedule(BLOCKS * BLOCK_SIZE, rates, window=10), share_ids(256, 3, 1.2)
    flying, complete, now = {}, set(), 0.0
    while len(complete) < BLOCKS:
        now += STEP
        schedule.advance(min(set(range(BLOCKS)) - complete))
        for position, (cell, rate) in enumerate(rates.items()):
            if sum(order.cell == cell for order in flying) < 2 and (order := schedule.order(cell, now)):
                ids = order.ids or (shares[position][order.skip :][: order.count] if stored else ())
                flying[order] = [ids, len(ids) / 256]
            own = [order for order in flying if order.cell == cell]
            for order in own:
                flying[order][1] -= rate * STEP / len(own)
        for order, (ids, left) in list(flying.items()):
            if left <= 0 or order.block in complete:
                del flying[order]
                code = order.code if order.ids else Code(BLOCK_SIZE)
                fragment = Fragment(code, bytes(16), ids, bytes(4096 * len(ids))) if ids else None
                if schedule.fill(order, fragment, now):
                    complete.add(order.block)
    return now


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("third", [4, 1, 0.1, 0])
def test_the_cells_rates_add_up_however_slow_one_is(stored, third):
    assert seconds({"a": 4, "b": 4, "c": third}, stored) < 1.25 * BLOCKS / (8 + third)
