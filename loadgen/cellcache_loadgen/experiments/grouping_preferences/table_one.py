"""A stand-in for Chen et al.'s two weeks of requests, made from their Table 1(a)."""

import numpy as np

from cellcache_loadgen.traces import Trace

REQUESTS = np.array(
    [
        [0, 0, 0, 275, 2, 0, 0, 0, 0, 0],
        [0, 0, 0, 31, 13, 0, 210, 0, 3, 16],
        [0, 4, 196, 25, 3, 1, 0, 0, 0, 5],
        [0, 0, 0, 25, 0, 0, 0, 0, 2, 178],
        [0, 2, 0, 49, 17, 0, 2, 0, 112, 16],
        [66, 0, 1, 89, 0, 1, 1, 0, 3, 8],
        [0, 75, 0, 41, 3, 0, 1, 0, 11, 34],
        [0, 0, 0, 25, 134, 0, 0, 0, 0, 2],
        [1, 1, 1, 28, 17, 83, 6, 0, 2, 10],
        [3, 3, 1, 20, 26, 1, 3, 44, 2, 10],
    ]
)
"""The first week: a row a video, a column a cluster."""
USERS = np.array([42, 62, 78, 193, 113, 73, 113, 35, 76, 140])
"""In each cluster."""
_RETURNING, _NEW = 218, 908
"""Users in the second week."""
_WEEK = 7 * 86_400.0


def table_one_trace(seed: int) -> Trace:
    """Each week has the table's requests in a random order. Within a cluster they are dealt evenly."""
    random = np.random.default_rng(seed)
    trained = np.repeat(np.arange(len(USERS)), USERS)
    cluster_of = np.concatenate([trained, random.choice(trained, _NEW)])
    returning = random.choice(len(trained), _RETURNING, replace=False)
    weeks = [np.arange(len(trained)), np.concatenate([returning, len(trained) + np.arange(_NEW)])]
    video, cluster = np.divmod(np.repeat(np.arange(REQUESTS.size), REQUESTS.ravel()), len(USERS))
    users, videos = [], []
    for present in weeks:
        order = random.permutation(len(video))
        user = np.empty(len(video), np.int32)
        for number in range(len(USERS)):
            rows = random.permutation(np.flatnonzero(cluster == number))
            user[rows] = np.resize(random.permutation(present[cluster_of[present] == number]), len(rows))
        users.append(user[order])
        videos.append(video[order])
    return Trace(
        time=np.linspace(0, 2 * _WEEK, 2 * len(video)),
        user=np.concatenate(users),
        object=np.concatenate(videos).astype(np.int32),
        users=[f"user-{number}" for number in range(len(cluster_of))],
        objects=[f"video-{number}" for number in range(len(REQUESTS))],
    )
