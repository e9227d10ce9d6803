"""How far inferred ranges are from real ones, in the blocks that a cache of no limit would fetch."""

import random
from itertools import pairwise

import pytest

from cellcache.sizes import BLOCK_SIZE, MIB

TITLES, VIEWERS = 30, 200


def segments(chance, size):
    """Most start at the beginning, and watch half on average."""
    title, edges = random.Random(size), [0]
    while edges[-1] < size:
        edges.append(min(size, edges[-1] + title.randrange(1500, 3500) * 188))
    first = 0 if chance.random() < 0.7 else chance.randrange(len(edges) - 1)
    return list(pairwise(edges))[first : first + 1 + int(chance.expovariate(2 / len(edges)))]


def seeks(chance, size):
    """Up to three seeks, each followed by a quarter of the title on average."""
    starts = [0, *(chance.randrange(size - MIB) for _ in range(chance.choice([0, 0, 1, 2, 3])))]
    return [(start, min(size, start + 100_000 + int(chance.expovariate(4 / size)))) for start in starts]


def seeks_or_whole(chance, size):
    return [(0, size)] if chance.random() < 0.25 else seeks(chance, size)


def scattered(chance, size):
    return [(start, start + MIB) for start in (0, *(chance.randrange(size - MIB) for _ in range(3)))]


def fetched(requests, sizes):
    blocks = {
        (name, n)
        for name, start, stop in requests
        for n in range(start // BLOCK_SIZE, -(-stop // BLOCK_SIZE))
    }
    return sum(min(BLOCK_SIZE, sizes[name] - n * BLOCK_SIZE) for name, n in blocks)


@pytest.mark.parametrize(
    ("player", "least", "most"),
    [(segments, 0.8, 1.2), (seeks_or_whole, 0.8, 1.2), (seeks, 0.8, 1.3), (scattered, 0.1, 1.2)],
)
def test_the_error_of_inference_is_bounded(read, player, least, most):
    ratios = []
    for chance in map(random.Random, range(3)):
        sizes = [chance.randrange(150 * MIB, 250 * MIB) for _ in range(TITLES)]
        titles = chance.choices(range(TITLES), [1 / rank for rank in range(1, TITLES + 1)], k=VIEWERS)
        real, lines = [], ["time,user,url,status,bytes"]
        for viewer, title in enumerate(titles):
            for step, (start, stop) in enumerate(player(chance, sizes[title])):
                real.append((title, start, stop))
                lines.append(f"{50 * viewer + step},{viewer},/{title},206,{stop - start}")
        trace = read("\n".join(lines))
        inferred = zip(trace.object.tolist(), *trace.spans(), strict=True)
        ratios.append(fetched(inferred, trace.sizes) / fetched(real, sizes))
    print(f"{player.__name__}: {min(ratios):.2f} to {max(ratios):.2f}")
    assert least <= min(ratios) and max(ratios) <= most
