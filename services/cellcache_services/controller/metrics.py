"""The controller's metrics."""

import time
from collections import Counter
from collections.abc import Callable
from typing import get_args

from cellcache_services.controller.controller import Controller
from cellcache_services.controller.viewers import link_view, viewers_view
from cellcache_services.controller.views import CellState, LinkView, ViewersView
from cellcache_services.runtime.metrics import Metric


def metrics(controller: Controller) -> list[Metric]:
    state = controller.state

    def cells() -> dict[str, int]:
        counts = Counter(map(state.orders.state_of, state.roster.present()))
        return {name: counts[name] for name in get_args(CellState)}

    def link() -> LinkView:
        return link_view(state.link, time.monotonic())

    def viewers() -> ViewersView:
        return viewers_view(state.link, time.monotonic(), trusted=False)

    def cached() -> dict[str, float]:
        shares = ((title.title, each) for title in viewers().titles for each in title.renditions)
        return {f"{title} {each.kbps}k": each.cached for title, each in shares if each.cached is not None}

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
        gauge("link_used_mbps", "The backhaul's use over the last second.", lambda: link().used_mbps),
        gauge(
            "link_capacity_mbps",
            "Its capacity, given or measured; 0 if unknown.",
            lambda: link().capacity_mbps or 0,
        ),
        gauge("playbacks", "Playbacks in progress.", lambda: viewers().playbacks),
        gauge(
            "playbacks_held_back",
            "Those kept below their best rendition.",
            lambda: viewers().playbacks_held_back,
        ),
        Metric(
            "controller_cached_share",
            "How much of a lately played rendition is cached.",
            cached,
            "gauge",
            "rendition",
        ),
        gauge(
            "clock_skew_seconds",
            "The most that a cell's clock is off the controller's.",
            lambda: max((abs(cell.clock_skew or 0) for cell in state.roster.answering()), default=0),
        ),
        gauge("purge_number", "The last purge.", lambda: state.control.purged),
    ]
