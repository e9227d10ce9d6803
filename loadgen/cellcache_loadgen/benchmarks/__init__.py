"""Benchmarks: cellcache beside a peer, in the same run.

Each is a module here, named as below with `_` for `-`, that defines `run(RunSettings) -> Findings`.
"""

from cellcache_loadgen.findings import Findings, RunSettings, run_named

__all__ = ["BENCHMARKS", "run_benchmark"]

BENCHMARKS: dict[str, str] = {
    "viewers": "Viewers who watch without a stall through a slow link, beside nginx and no cache",
    "backhaul": "Simulated GDR beside pooled LRU, s3fifo and Belady; a flash crowd; what each part adds",
    "simulation": "The simulator's speed and memory, and the memory of a cell's index",
    "codec": "Coding speed beside raptorq and Reed–Solomon, and the reception overhead",
    "cooperation": "Cells that decode together, beside one that gathers the packets",
    "get": "A download from three rate-limited cells at once, beside one cell",
    "planning": "Time and memory to plan 100,000 users with each strategy, and the cost of a route",
    "loadgen": "The rate of one replay process, verifying every body, beside wrk",
    "pool": "Backhaul and peer traffic, live, beside nginx caches behind a consistent hash",
    "link": "First byte, silences and wasted bytes through a slow link, beside nginx and no cache",
    "serve": "Processor time a hit over a catalogue, with and without TLS, beside nginx; redirects a second",
    "start": "A cell with very many pieces: its first hit beside nginx's, its cost at rest and after purges",
    "faults": "Playbacks during restarts, a stalled disk, a one-way link and a wrong clock",
    "stream": "A cell's memory while a very large object goes through its group",
    "soak": "Memory, open files and disk over a long run with churn, purges and viewers who leave",
    "scale": "Work per request with 9 to 900 simulated cells, and a live controller under 1,000",
}


def run_benchmark(name: str, settings: RunSettings) -> Findings:
    """Run one of `BENCHMARKS`."""
    return run_named(__name__, BENCHMARKS, name, settings)
