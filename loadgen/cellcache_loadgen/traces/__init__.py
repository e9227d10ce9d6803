"""Traces: read from logs of many kinds, or generated."""

from typing import TYPE_CHECKING, Any

from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.options import ReadOptions
from cellcache_loadgen.traces.trace import DEFAULT_OBJECT_SIZE, Trace
from cellcache_loadgen.traces.workload import Workload, generate

if TYPE_CHECKING:
    from cellcache_loadgen.traces.read import read_trace

__all__ = ["DEFAULT_OBJECT_SIZE", "ReadOptions", "Trace", "TraceError", "Workload", "generate", "read_trace"]


def __getattr__(name: str) -> Any:
    """Worker processes are handed a trace, and should not pay for importing polars."""
    if name == "read_trace":
        from cellcache_loadgen.traces.read import read_trace

        return read_trace
    raise AttributeError(name)
