"""Request profiles: sparse rows that count requests by title."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from cellcache.planning.history import UNKNOWN, Floats, History, Indices

Profiles: TypeAlias = sparse.csr_array

_CHUNK = 1 << 21
"""Similarities held at one time."""


def user_profiles(history: History) -> Profiles:
    """One row for each user. Requests without a user are left out."""
    named = history.user != UNKNOWN
    return sparse.csr_array(
        (np.ones(named.sum()), (history.user[named], history.object[named])),
        shape=(len(history.users), len(history.objects)),
    )


def summed(profiles: Profiles, labels: Indices, count: int) -> Profiles:
    """One row for each label: the sum of the rows that carry it."""
    rows = np.flatnonzero(labels != UNKNOWN)
    members = sparse.csr_array((np.ones(len(rows)), (labels[rows], rows)), shape=(count, len(labels)))
    return (members @ profiles).sorted_indices()


def lengths(profiles: Profiles) -> Floats:
    """The Euclidean length of each row, but never 0, so that it can divide."""
    return np.maximum(np.sqrt(profiles.power(2).sum(axis=1)), 1e-12)


def unit(profiles: Profiles) -> Profiles:
    """Rows scaled to length 1, whose products are cosines."""
    return sparse.diags_array(1 / lengths(profiles)) @ profiles


def chunks(rows: int, columns: int) -> list[slice]:
    """Slices of rows that are small enough to compare with all columns at once."""
    step = max(1, _CHUNK // max(1, columns))
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def most_alike(profiles: Profiles, centres: Profiles) -> Indices:
    """For each row, the centre at the smallest angle; UNKNOWN if it shares no title with any."""
    labels = np.full(profiles.shape[0], UNKNOWN)
    directions = unit(centres).T.tocsr()
    for rows in chunks(len(labels), centres.shape[0]) if centres.shape[0] else ():
        scores = (profiles[rows] @ directions).toarray()
        labels[rows] = np.where(scores.max(axis=1) > 0, scores.argmax(axis=1), UNKNOWN)
    return labels


def closeness(profiles: Profiles, centres: Profiles, labels: Indices) -> Floats:
    """Each row's product with the direction of the centre that its label names; 0 for UNKNOWN."""
    row = np.repeat(np.arange(len(labels)), np.diff(profiles.indptr))
    weights = unit(centres).sorted_indices()[labels[row], profiles.indices]
    return np.where(labels == UNKNOWN, 0, np.bincount(row, weights * profiles.data, len(labels)))


def top_titles(profiles: Profiles, row: int, count: int) -> tuple[list[int], list[float]]:
    """The titles that one row counts most, and their counts."""
    span = slice(profiles.indptr[row], profiles.indptr[row + 1])
    order = np.argsort(-profiles.data[span], kind="stable")[:count]
    return profiles.indices[span][order].tolist(), profiles.data[span][order].tolist()
