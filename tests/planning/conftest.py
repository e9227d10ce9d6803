"""Small histories and pools to plan for."""

import pytest

from cellcache.planning import History, Site


@pytest.fixture
def sites():
    """Cells `cell-1` and on, of equal capacity."""
    return lambda count: [Site(id=f"cell-{number + 1}", capacity=1 << 24) for number in range(count)]


@pytest.fixture
def history_of():
    """A history of (user, key) pairs, a second apart."""

    def build(requests):
        rows = ((float(time), user, key, 1000, None, None, None) for time, (user, key) in enumerate(requests))
        return History.from_rows(rows)

    return build
