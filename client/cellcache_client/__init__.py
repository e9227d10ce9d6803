"""Download an object from all the cells of a group at once."""
