"""Stored fragments and messages must mean the same in every release."""

import hashlib
import math
from collections import Counter

import pytest

from cellcache.coding import Code, Fragment, digest_of, share_ids, survivor_ids

VECTORS = [
    (256, False, 0, (12, 28, 227)),
    (256, False, 1, (5, 246)),
    (256, False, 1000, (15, 16, 104, 134, 138, 145, 159)),
    (200, False, 7, (0, 54, 99)),
    (32, True, 31, (31,)),
    (32, True, 32, (1, 3, 6, 9, 12, 15, 16, 19, 20, 21, 24, 27, 28, 29, 31)),
    (32, True, 0x8008_0003, (3, 11, 19, 27)),
]


def as_documented(k: int, systematic: bool, packet: int) -> tuple[int, ...]:
    """The generator, written out again from docs/coding.md."""
    if systematic and packet < k:
        return (packet,)
    seed = b"cellcache-lt-1" + k.to_bytes(4, "little") + packet.to_bytes(4, "little")
    stream = hashlib.shake_128(seed).digest(4 * (k + 1))
    words = [int.from_bytes(stream[at : at + 4], "little") for at in range(0, len(stream), 4)]
    if systematic:
        degree = min(k, max(1, min(k // 2, 3 * math.isqrt(k))) + words[0] % 2)
    else:
        spike, weights = min(k, 2 * math.isqrt(k)), [2**32 // k]
        weights += [2**32 // (d * (d - 1)) for d in range(2, k + 1)]
        for d in range(1, spike):
            weights[d - 1] += 2**32 // (d * spike)
        weights[spike - 1] += 4 * 2**32 // spike
        mark = words[0] * sum(weights) // 2**32
        degree = next(d for d in range(1, k + 1) if sum(weights[:d]) > mark)
    chosen: list[int] = []
    for i in range(1, degree + 1):
        top = k - degree + i
        symbol = words[i] * top // 2**32
        chosen.append(top - 1 if symbol in chosen else symbol)
    return tuple(sorted(chosen))


@pytest.mark.parametrize(("symbols", "systematic", "packet", "expected"), VECTORS)
def test_the_documented_vectors_hold(symbols, systematic, packet, expected):
    assert Code(0, symbols, systematic).cover(packet) == expected


def test_the_generator_is_the_documented_one_and_has_not_changed():
    cases = [
        (k, s, i) for k in (1, 2, 3, 32, 200, 256, 1024) for s in (False, True) for i in range(1100, 1200)
    ]
    covers = [Code(0, k, s).cover(i) for k, s, i in cases]
    assert covers == [as_documented(*case) for case in cases]
    assert hashlib.sha256(repr(covers).encode()).hexdigest().startswith("13a12595eba86cc08739cde710f38f18")


def test_degrees_follow_a_robust_soliton():
    degrees = Counter(len(Code(0).cover(packet)) for packet in range(4000))
    # Luby's ρ(2) + τ(2) and the spike at K/R, each over β = 1.25.
    assert degrees[2] / 4000 == pytest.approx((1 / 2 + 1 / 64) / 1.25, abs=0.02)
    assert degrees[32] / 4000 == pytest.approx(4 / 32 / 1.25, abs=0.02)


def test_a_fragment_is_laid_out_as_documented():
    code = Code(9, symbols=3)
    message = bytes(Fragment(code, digest_of(b"cellcache"), (0, 1), code.encode(b"cellcache", (0, 1))))
    assert message == bytes.fromhex(
        "4c54 01 01 00 00 0300 0900000000000000 02000000 3917ea75df6abf5647017cbfe94f44fc"
        "00000000 01000000 0f0b04 636865 1183793f23cea6b6"
    )


def test_cells_of_different_releases_agree_on_their_shares():
    assert share_ids(256, 3, 1.2) == tuple(tuple(range(103 * cell, 103 * (cell + 1))) for cell in range(3))
    assert survivor_ids(4, 3, 1) == ((0, 0x8002_0001), (1, 0x8002_0000), (2, 3))
