"""Counting a stream's playlists and segments as the one title that viewers chose."""

from dataclasses import replace

import numpy as np

from cellcache.http.keys import title_of
from cellcache.planning.history import History


def by_title(history: History) -> History:
    """The same requests with titles in place of objects. A title's size is the sum of its objects'."""
    numbers: dict[str, int] = {}
    title = np.array([numbers.setdefault(title_of(key), len(numbers)) for key in history.objects], np.int32)
    sizes = np.zeros(len(numbers), np.int64)
    np.add.at(sizes, title, history.sizes)
    return replace(history, object=title[history.object], objects=list(numbers), sizes=sizes)
