"""How a cell works with the others of its group."""
