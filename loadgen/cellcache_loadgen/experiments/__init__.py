"""Experiments: the papers' and cellcache's own, seeded and repeatable.

Each is a module here, named as below with `_` for `-`, that defines `run(RunSettings) -> Findings`.
"""

from cellcache_loadgen.findings import Findings, RunSettings, run_named

__all__ = ["EXPERIMENTS", "run_experiment"]

EXPERIMENTS: dict[str, str] = {
    "grouping-preferences": "Chen et al.: backhaul with users clustered by taste and cells in groups",
    "cooperative-decoding": "Chen et al.: symbols decoded locally and received, by 2 and 4 nodes",
    "device-streaming": "Chen et al.: requests that nearby devices serve, by range and similarity",
    "adaptive-clustering": "Hajri and Assaad: hit probability when fractions of the cells serve clusters",
    "social-context": "Liu et al.: backhaul saved by learning mobility, taste and social groups",
}


def run_experiment(name: str, settings: RunSettings) -> Findings:
    """Run one of `EXPERIMENTS`."""
    return run_named(__name__, EXPERIMENTS, name, settings)
