"""Coding speed beside raptorq and Reed–Solomon, and how many packets a block takes to decode."""

import importlib.util
import random
import statistics
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from math import ceil
from time import thread_time

import numpy as np

from cellcache.coding import (
    DEFAULT_SYMBOLS,
    Code,
    CodingError,
    Decoder,
    Fragment,
    NotEnoughPackets,
    compile_solver,
    digest_of,
)
from cellcache.errors import CellcacheError
from cellcache.sizes import MIB
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table, require_package

REDUNDANCY = 1.5
LOSS = 0.25
RAPTORQ_SYMBOL_SIZES = (4096, 16384, 32768)
"""Ours, and the two at which raptorq is fastest."""

Trial = Callable[[bytes, random.Random], tuple[float, float, bytes]]
"""Codes a block, loses packets and decodes it: seconds to encode, seconds to decode, and what came out."""


def run(settings: RunSettings) -> Findings:
    require_package("raptorq", "cellcache[bench]")
    settings.progress("Compiling the solver")
    compile_solver()
    raptors = {f"raptorq, {size // 1024} KiB symbols": _raptorq(size) for size in RAPTORQ_SYMBOL_SIZES}
    trials = {
        "cellcache": _ours(systematic=False),
        "cellcache, systematic": _ours(systematic=True),
        **raptors,
    }
    left_out = []
    if (reed_solomon := _reed_solomon()) is not None:
        trials["Reed–Solomon (8, 4), ISA-L"] = reed_solomon
    else:
        left_out.append("Reed–Solomon: it needs pyeclib with ISA-L; run `pip install pyeclib`")

    settings.progress("Coding 1 MiB blocks")
    speeds = _speeds(trials, blocks=10 if settings.quick else 200)
    ours, systematic = speeds["cellcache"], speeds["cellcache, systematic"]
    ratios = {}
    for side, step in enumerate(("encode", "decode")):
        best = max(speeds[name][side] for name in raptors)
        ratios[f"{step}_vs_raptorq"] = ours[side] / best
        ratios[f"systematic_{step}_vs_raptorq"] = systematic[side] / best
        if reed_solomon is not None:
            ratios[f"{step}_vs_reed_solomon"] = ours[side] / speeds["Reed–Solomon (8, 4), ISA-L"][side]

    blocks = 200 if settings.quick else 10_000
    settings.progress(f"Decoding {blocks:,} seeded blocks")
    overheads = reception_overheads(blocks)
    mean = statistics.fmean(overheads)
    return Findings(
        title="The codec",
        summary=f"cellcache encodes {ratios['encode_vs_raptorq']:.1f} and decodes "
        f"{ratios['decode_vs_raptorq']:.1f} times as fast as raptorq at its best symbol size. "
        f"A block takes {mean:.1%} more packets than it has symbols.",
        ratios=ratios,
        figures={
            "mean_overhead": mean,
            "p99_overhead": float(np.quantile(overheads, 0.99)),
            "max_overhead": max(overheads),
            "blocks": blocks,
            "blocks_decoded": len(overheads),
        },
        tables=[
            Table(
                "MB/s of block, on one thread",
                ["Codec", Column("Encode"), Column("Decode")],
                [(name, round(encode), round(decode)) for name, (encode, decode) in speeds.items()],
            )
        ],
        notes=[
            f"Each 1 MiB block is coded at {REDUNDANCY}× and loses a new random {LOSS:.0%} of its packets. "
            "Decoding includes solving. The codecs take turns, and each speed is its median in CPU time.",
            "Every block uses the same packet ids, so cellcache derives each id's symbols once.",
            f"Overhead is at K = {DEFAULT_SYMBOLS}: packets with random ids arrive until the block decodes. "
            "raptorq and Reed–Solomon need next to none.",
        ],
        left_out=left_out,
    )


def reception_overheads(blocks: int) -> list[float]:
    """The extra share of packets that each seeded block took. One that fails to decode is left out."""
    code = Code(8 * DEFAULT_SYMBOLS)  # Overhead does not depend on the size of a symbol.
    overheads = []
    for seed in range(blocks):
        chance = random.Random(seed)
        block, stream = chance.randbytes(code.length), chance.sample(range(8000), 4 * code.symbols)
        decoder, taken = Decoder(code, digest_of(block)), 0
        while ids := tuple(stream[taken : taken + decoder.lacking]):
            decoder.add(Fragment(code, decoder.digest, ids, code.encode(block, ids)))
            taken += len(ids)
        with suppress(CodingError):
            if decoder.block() == block:
                overheads.append(taken / code.symbols - 1)
    return overheads


def _speeds(trials: dict[str, Trial], blocks: int) -> dict[str, tuple[float, float]]:
    encoding, decoding = defaultdict(list), defaultdict(list)
    chance = random.Random(0)
    for _ in range(blocks):
        block = chance.randbytes(MIB)
        for name, trial in chance.sample(list(trials.items()), len(trials)):
            encode, decode, decoded = trial(block, chance)
            if decoded != block:
                raise CellcacheError(f"{name} decoded a block wrongly; please report this")
            encoding[name].append(encode)
            decoding[name].append(decode)
    megabytes = MIB / 1e6
    return {
        name: (megabytes / statistics.median(encoding[name]), megabytes / statistics.median(decoding[name]))
        for name in trials
    }


def _arrivals(packets: int, chance: random.Random) -> tuple[list[int], list[int]]:
    """The packets that arrive, and the lost ones, which are sent again in the rare case of need."""
    order = chance.sample(range(packets), packets)
    lost = round(packets * LOSS)
    return sorted(order[lost:]), order[:lost]


def _ours(systematic: bool) -> Trial:
    code = Code(MIB, systematic=systematic)
    ids = range(ceil(code.symbols * REDUNDANCY))

    def trial(block: bytes, chance: random.Random) -> tuple[float, float, bytes]:
        start = thread_time()
        payloads = code.encode(block, ids)
        encode = thread_time() - start
        rows = np.frombuffer(payloads, np.uint8).reshape(len(ids), -1)
        kept, lost = _arrivals(len(ids), chance)
        parts = [(kept, rows[kept])]
        start = thread_time()
        try:
            decoded = code.decode(parts)
        except NotEnoughPackets:
            decoded = code.decode([*parts, (lost, rows[lost])])
        return encode, thread_time() - start, decoded

    return trial


def _raptorq(symbol_size: int) -> Trial:
    import raptorq

    repairs = ceil(MIB / symbol_size * (REDUNDANCY - 1))

    def trial(block: bytes, chance: random.Random) -> tuple[float, float, bytes]:
        start = thread_time()
        packets = raptorq.Encoder.with_defaults(block, symbol_size).get_encoded_packets(repairs)
        encode = thread_time() - start
        kept, lost = _arrivals(len(packets), chance)
        start = thread_time()
        decoder = raptorq.Decoder.with_defaults(MIB, symbol_size)
        decoded = next(filter(None, (decoder.decode(packets[index]) for index in kept + lost)))
        return encode, thread_time() - start, decoded

    return trial


def _reed_solomon() -> Trial | None:
    if importlib.util.find_spec("pyeclib") is None:
        return None
    from pyeclib.ec_iface import VALID_EC_TYPES, ECDriver

    if "isa_l_rs_cauchy" not in VALID_EC_TYPES:
        return None
    driver = ECDriver(k=8, m=4, ec_type="isa_l_rs_cauchy")

    def trial(block: bytes, chance: random.Random) -> tuple[float, float, bytes]:
        start = thread_time()
        pieces = driver.encode(block)
        encode = thread_time() - start
        kept = [pieces[index] for index in _arrivals(len(pieces), chance)[0]]
        start = thread_time()
        decoded = driver.decode(kept)
        return encode, thread_time() - start, decoded

    return trial
