"""Traces: read from logs of many kinds, or generated."""

from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.trace import DEFAULT_OBJECT_SIZE, Trace
from cellcache_loadgen.traces.workload import Workload, generate

__all__ = ["DEFAULT_OBJECT_SIZE", "Trace", "TraceError", "Workload", "generate"]
