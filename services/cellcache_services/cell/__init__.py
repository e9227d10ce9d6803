"""The cell: an HTTP cache that shares its space with its group."""
