"""The controller's metrics."""

from collections import Counter
from collections.abc import Callable
from typing import get_args

from cellcache_services.controller.controller import Controller
from cellcache_services.controller.views import CellState
from cellcache_services.runtime.metrics import Metric


def metrics(controller: Controller) -> list[Metric]:
    state = controller.state

    def cells() -> dict[str, int]:
        counts = Counter(map(state.orders.state_of, state.roster.present()))
        return {name: counts[name] for name in get_args(CellState)}

    def gauge(name: str, text: str, read: Callable[[], float]) -> Metric:
        return Metric(f"controller_{name}", text, read, "gauge")

    return [
        Metric("controller_cells", "Cells that are not retired.", cells, "gauge", "state"),
        Metric("controller_heartbeats", "Heartbeats received.", lambda: controller.heartbeats),
        Metric(
            "controller_redirects", "Requests for /watch/.", lambda: controller.redirects, label="outcome"
        ),
        Metric(
            "controller_reported_requests",
            "Requests in reports.",
            lambda: controller.reports.rows,
            label="outcome",
        ),
        Metric(
            "controller_plan_failures", "Replans that failed here.", lambda: controller.replanning.failures
        ),
        gauge("planner", "1 on the replica that plans.", lambda: state.plans_here),
        gauge("plan_version", "The plan in force.", lambda: state.plan_version),
        gauge(
            "plan_timestamp_seconds",
            "When the plan in force was made.",
            lambda: state.issued.made if state.issued else 0,
        ),
        gauge(
            "plan_duration_seconds",
            "How long the plan in force took to make.",
            lambda: state.issued.seconds if state.issued else 0,
        ),
        gauge("purge_number", "The last purge.", lambda: state.control.purged),
    ]
