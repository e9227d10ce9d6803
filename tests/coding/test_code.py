"""Blocks come back exactly, or not at all."""

import os
import pickle
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import xor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellcache.coding import (
    BadPacket,
    Code,
    CodingError,
    NotEnoughPackets,
    compile_solver,
    digest_of,
    symbols_for,
)
from cellcache_loadgen.benchmarks.codec import reception_overheads

seeded = settings(derandomize=True, deadline=None, max_examples=80)
codes = st.builds(Code, st.integers(0, 40_000), st.sampled_from([1, 2, 3, 7, 32, 65, 100]), st.booleans())


def plain_packet(code: Code, block: bytes, packet: int) -> bytes:
    size = code.symbol_size
    symbols = (int.from_bytes(block[i * size : (i + 1) * size], "little") for i in code.cover(packet))
    return reduce(xor, symbols).to_bytes(size, "little")


@seeded
@given(codes, st.integers())
def test_a_packet_is_the_xor_of_its_symbols(code, seed):
    chance = random.Random(seed)
    block, ids = chance.randbytes(code.length), chance.sample(range(400), chance.choice([0, 1, 5, 300]))
    assert code.encode(block, ids) == b"".join(plain_packet(code, block, packet) for packet in ids)


@seeded
@given(codes, st.integers(), st.integers(-3, 12))
def test_packets_decode_exactly_when_their_rank_is_full(code, seed, extra):
    chance = random.Random(seed)
    block = chance.randbytes(code.length)
    ids = chance.choices(range(8 * code.symbols), k=max(0, code.symbols + extra))  # with repeats
    cut = chance.randint(0, len(ids))
    parts = [(some, code.encode(block, some)) for some in (ids[:cut], ids[cut:])]
    if lacking := code.lacking(ids):
        with pytest.raises(NotEnoughPackets, match=f"at least {lacking} more"):
            code.decode(parts)
    else:
        assert code.decode(parts, digest_of(block)) == block


@pytest.mark.parametrize("length", [0, 1, 255, 256, 257, 4096, (1 << 20) - 1, 1 << 20])
@pytest.mark.parametrize("systematic", [False, True])
def test_any_length_survives_the_loss_of_a_quarter(length, systematic):
    block, code = random.Random(length).randbytes(length), Code(length, symbols_for(length), systematic)
    ids = [packet for packet in range(2 * code.symbols) if packet % 4]
    assert code.decode([(ids, code.encode(block, ids))]) == block


def test_repair_packets_alone_decode_with_over_a_word_of_inactive_symbols():
    block, code, ids = random.Random(0).randbytes(1000), Code(1000, 130, systematic=True), range(130, 275)
    assert code.decode([(ids, code.encode(block, ids))]) == block


def test_the_error_counts_what_is_lacking():
    code = Code(1000, 10, systematic=True)
    with pytest.raises(NotEnoughPackets) as caught:
        code.decode([([0, 1, 1, 2], bytes(400))] * 3)
    assert pickle.loads(pickle.dumps(caught.value)).lacking == 7


def test_a_corrupt_payload_fails_the_digest():
    block, code = os.urandom(3200), Code(3200, 32)
    payloads = bytearray(code.encode(block, range(50)))
    payloads[::100] = bytes(byte ^ 1 for byte in payloads[::100])
    with pytest.raises(BadPacket, match="digest"):
        code.decode([(range(50), payloads)], digest_of(block))


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: Code(-1),
        lambda: Code(10, 0),
        lambda: Code(10, 5000),
        lambda: Code(10).encode(b"short", [0]),
        lambda: Code(4, 4).encode(b"four", [-1]),
        lambda: Code(4, 4, True).encode(b"four", [-1]),
        lambda: Code(4, 4).encode(b"four", [2**32]),
        lambda: Code(4, 4).encode(b"four", [2**31]),
        lambda: Code(4, 4).encode(b"four", [0x8009_0005]),
        lambda: Code(4, 4).decode([([0, 1], b"x")]),
    ],
)
def test_misuse_is_an_error(misuse):
    with pytest.raises(CodingError):
        misuse()


def test_any_buffer_will_do():
    numbers, code = np.arange(2000, dtype=np.uint16)[::2], Code(2000, 8)
    assert code.encode(numbers, np.arange(20)) == code.encode(numbers.tobytes(), range(20))
    assert digest_of(numbers) == digest_of(numbers.tobytes())


def test_threads_can_share_a_code():
    code, ids = Code(100_000), range(300)

    def round_trip(seed: int) -> bool:
        block = random.Random(seed).randbytes(code.length)
        return code.decode([(ids, code.encode(block, ids))]) == block

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(round_trip, range(40)))


def test_the_compiled_solver_decodes_every_block_with_under_three_percent_extra():
    compile_solver()
    overheads = reception_overheads(200)
    assert len(overheads) == 200
    assert sum(overheads) / 200 <= 0.03
    test_repair_packets_alone_decode_with_over_a_word_of_inactive_symbols()


def test_without_numba_ever_new_losses_still_decode():
    script = """
import sys
sys.modules["numba"] = None
from cellcache.coding import Code
code, block = Code(64, 4), bytes(range(64))
for start in range(600):
    ids = range(40 * start, 40 * start + 40)
    assert code.decode([(ids, code.encode(block, ids))]) == block
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_cell_s_coding_loads_no_more_compiler_than_it_needs():
    script = """
import os, sys
from cellcache.coding import Code, share_ids, survivor_ids
block = os.urandom(1 << 20)
code = Code(len(block), systematic=True)
parts = [(ids, code.encode(block, ids)) for ids in survivor_ids(256, 9, 1)]
assert all(code.decode(parts[:lost] + parts[lost + 1 :]) == block for lost in range(10))
assert "llvmlite" not in sys.modules
code = Code(len(block))
assert code.decode([(ids, code.encode(block, ids)) for ids in share_ids(256, 3, 1.2)]) == block
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
