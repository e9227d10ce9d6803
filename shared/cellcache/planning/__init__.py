"""Deciding which cells share their space, what they preload, and where each request goes."""

from cellcache.planning.errors import NoCell, OutOfRange, PlanningError
from cellcache.planning.history import History
from cellcache.planning.options import Options
from cellcache.planning.plan import Assignment, Cluster, Draft, Plan, Site
from cellcache.planning.router import Router
from cellcache.planning.steering import Explanation, Steering
from cellcache.planning.strategies import DEFAULT_STRATEGY, STRATEGIES, Strategy, make_plan
from cellcache.planning.surroundings import Surroundings

__all__ = [
    "DEFAULT_STRATEGY",
    "STRATEGIES",
    "Assignment",
    "Cluster",
    "Draft",
    "Explanation",
    "History",
    "NoCell",
    "Options",
    "OutOfRange",
    "Plan",
    "PlanningError",
    "Router",
    "Site",
    "Steering",
    "Strategy",
    "Surroundings",
    "make_plan",
]
