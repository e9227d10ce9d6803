"""Fixtures that these tests share with those of the cell."""

from tests.cell.conftest import start_cell

__all__ = ["start_cell"]
