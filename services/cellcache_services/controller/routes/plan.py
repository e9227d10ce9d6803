"""`/v1/plan`: the plan in force, and asking for a new one."""

from fastapi import APIRouter

from cellcache_services.controller.dependencies import Guarded, Running
from cellcache_services.controller.views import PlanView

router = APIRouter(prefix="/v1/plan", tags=["plan"])

_PRELOADS_SHOWN = 20


@router.get("")
async def show_plan(controller: Running) -> PlanView:
    state, settings = controller.state, controller.settings
    if state.issued is None or state.router is None:
        return PlanView(strategy=settings.strategy, options=settings.planning, failure=state.control.failure)
    issued, plan = state.issued, state.router.plan
    return PlanView(
        version=plan.version,
        strategy=plan.strategy,
        options=plan.options,
        made=issued.made,
        seconds=issued.seconds,
        failure=state.control.failure,
        requests=plan.requests,
        users=len(plan.assignments),
        moved_users=plan.moved_users,
        rules=plan.rules,
        groups=plan.groups,
        clusters=plan.clusters,
        preload={cell: keys[:_PRELOADS_SHOWN] for cell, keys in issued.preloads.items()},
        preload_counts={cell: len(keys) for cell, keys in issued.preloads.items()},
        figures=plan.figures,
    )


@router.post("", dependencies=[Guarded])
async def replan(controller: Running) -> PlanView:
    """Plan from all that the cells have served so far. Answers once every live cell has the new plan."""
    await controller.replanning.request()
    return await show_plan(controller)
