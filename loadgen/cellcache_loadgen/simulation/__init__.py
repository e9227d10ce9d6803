"""Run a trace through the planner, the router and the cells' ledgers, with no sockets and no content."""

from cellcache_loadgen.simulation.run import simulate
from cellcache_loadgen.simulation.scenario import Capacity, Scenario, ScenarioError

__all__ = ["Capacity", "Scenario", "ScenarioError", "simulate"]
