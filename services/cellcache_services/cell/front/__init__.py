"""How a cell answers viewers."""
