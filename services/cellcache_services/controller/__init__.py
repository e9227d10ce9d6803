"""The controller: it knows the cells, plans from their reports, and sends each viewer to one of them."""
