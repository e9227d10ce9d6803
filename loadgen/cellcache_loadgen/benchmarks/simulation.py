"""How fast the simulator runs, and how much memory it and a cell's index take."""

import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from cellcache.messages import Rules
from cellcache.placement import Ledger, Role, block_id
from cellcache.sizes import BLOCK_SIZE, GIB
from cellcache_loadgen.benchmarks import large_logs
from cellcache_loadgen.benchmarks.peak_memory import in_new_process, peak_bytes
from cellcache_loadgen.findings import Column, Findings, RunSettings, Table, Value
from cellcache_loadgen.simulation import Capacity, Scenario, simulate
from cellcache_loadgen.traces import Trace, generate, read_trace

TARGET_RATES = {"hash": 200_000, "adaptive": 50_000}
TARGET_INDEX_BYTES = 400
TARGET_PEAK_BYTES = 2 * GIB
CAPACITY = Capacity(200, objects=True)


def run(settings: RunSettings) -> Findings:
    requests, blocks = (20_000, 20_000) if settings.quick else (500_000, 1_000_000)
    findings = Findings("The simulator's speed, and the memory of a cell's index")
    trace = _workload(requests)
    rows: list[list[Value]] = []
    for strategy, target in TARGET_RATES.items():
        settings.progress(strategy)
        scenario = Scenario(capacity=CAPACITY, strategy=strategy)
        simulate(trace.take(slice(2_000)), scenario)  # imports the planner's libraries
        start = time.process_time()
        result = simulate(trace, scenario)
        rate = findings.figures[f"{strategy}_requests_per_second"] = requests / (time.process_time() - start)
        findings.ratios[f"{strategy}_vs_target"] = rate / target
        rows.append([strategy, round(rate), target, result.gdr])
    findings.tables.append(
        Table("9 cells", ["strategy", "requests a second", "target", Column("GDR", "share")], rows)
    )
    if find_spec("libcachesim"):
        peer = findings.figures["libcachesim_requests_per_second"] = in_new_process(
            _libcachesim_rate, requests
        )
        findings.ratios["hash_vs_libcachesim"] = (
            findings.ratios["hash_vs_target"] * TARGET_RATES["hash"] / peer
        )
    else:
        findings.left_out.append("libCacheSim, the peer: run `pip install libcachesim`")

    settings.progress(f"an index of {blocks:,} blocks")
    index = in_new_process(_index_bytes, blocks) / blocks
    findings.figures |= {"index_blocks": blocks, "index_bytes_per_block": index}
    findings.ratios["index_vs_target"] = TARGET_INDEX_BYTES / max(1, index)
    if settings.full:
        _ten_million_rows(findings, settings)
        large_logs.measure_cost(findings, settings)
        large_logs.measure_sampling_error(findings, settings)
    else:
        findings.left_out.append(
            "`simulate` and `compare` on ten million rows, and the error of sampling: pass --full, and wait"
        )

    findings.summary = (
        f"The simulator runs 9 cells at {rows[0][1]:,} requests a second for hash and {rows[1][1]:,} for "
        f"adaptive. A cell's index of {blocks:,} blocks takes {index:.0f} bytes a block."
    )
    findings.notes += [
        f"{requests:,} generated requests, half to train. Rates are by processor time, planning included.",
        "libCacheSim, in C, runs one LRU of the same total size: no routing, cells or peer traffic.",
        "The index is a pool cell's ledger with its policy and ghosts: the growth of a process's peak memory "
        "as it fills, every block is hit, and half as many again pass through.",
    ]
    return findings


def _workload(requests: int) -> Trace:
    return generate(requests=requests, users=2_000, objects=10_000)


def _ten_million_rows(findings: Findings, settings: RunSettings) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.csv")
        in_new_process(_write_ten_million, path)
        for strategy in TARGET_RATES:
            settings.progress(f"ten million rows, {strategy}")
            peak = in_new_process(_peak_of_simulation, path, strategy)
            findings.figures[f"ten_million_rows_{strategy}_peak_bytes"] = peak
            findings.ratios[f"ten_million_rows_{strategy}_vs_target"] = TARGET_PEAK_BYTES / peak


def _write_ten_million(path: Path) -> None:
    trace = generate(requests=10_000_000, users=100_000, objects=500_000)
    columns = np.column_stack((trace.time.astype(np.int64), trace.user, trace.object))
    np.savetxt(path, columns, "%d,user-%d,video-%d", header="timestamp,user,object", comments="")


def _peak_of_simulation(path: Path, strategy: str) -> int:
    simulate(read_trace(path), Scenario(capacity=Capacity(5_000, objects=True), strategy=strategy))
    return peak_bytes()


def _libcachesim_rate(requests: int) -> float:
    import libcachesim

    records = np.zeros(requests, [("time", "<u4"), ("object", "<u8"), ("size", "<u4"), ("next", "<i8")])
    records["object"], records["size"] = _workload(requests).object + 1, 1
    with tempfile.NamedTemporaryFile(suffix=".oracleGeneral") as file:
        records.tofile(file.name)
        reader = libcachesim.TraceReader(file.name, libcachesim.TraceType.ORACLE_GENERAL_TRACE)
        cache = libcachesim.LRU(9 * CAPACITY.amount)
        start = time.process_time()
        cache.process_trace(reader)
        return requests / (time.process_time() - start)


def _index_bytes(blocks: int) -> int:
    rules, before = Rules(placement="runs", policy="decayed"), peak_bytes()
    ledger = Ledger("cell-1", blocks * BLOCK_SIZE, rules)
    ledger.regroup({f"cell-{n + 1}": ledger.capacity for n in range(9)}, rules)
    for number in range(blocks + blocks // 2):
        block = block_id(f"/{number // 8}", number % 8)
        if stripe := ledger.admit(block, BLOCK_SIZE):
            ledger.hold(block, Role.HOME, BLOCK_SIZE, stripe.cells)
        # Recoded pieces are charged in full, so that the ledger holds exactly `blocks`.
        if stripe := ledger.hit(block, BLOCK_SIZE):
            ledger.hold(block, Role.HOME, BLOCK_SIZE, stripe.cells)
    return peak_bytes() - before
