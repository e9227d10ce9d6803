"""Hajri and Assaad's strategy: each cluster of users gets a fraction of the cells."""
