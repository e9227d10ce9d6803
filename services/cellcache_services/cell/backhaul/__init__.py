"""How a cell gets content from the origin."""
