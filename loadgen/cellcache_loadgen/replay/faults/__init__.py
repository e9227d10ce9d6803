"""Faults on demand, in this project's own processes and containers."""

from cellcache_loadgen.replay.faults.fault import Fault, parse_fault
from cellcache_loadgen.replay.faults.schedule import Schedule, make_schedule

__all__ = ["Fault", "Schedule", "make_schedule", "parse_fault"]
