"""`cellcache plan`: the plan explained, or one user's part in it."""

import time
from collections.abc import Sequence
from typing import Annotated, Any
from urllib.parse import quote

import typer

from cellcache_cli.controller import ControllerApi
from cellcache_cli.options import Json
from cellcache_cli.output import counted, note, print_json, print_table, printable

_NAMED = 12
_TITLES = 3


def command(
    api: ControllerApi,
    replan: Annotated[bool, typer.Option("--replan", help="Make a new plan first.")] = False,
    user: Annotated[
        str | None, typer.Option("--user", metavar="ID", help="Say where this user goes, and why.")
    ] = None,
    json: Json = False,
) -> None:
    """Show the plan, or make a new one."""
    if replan:
        note("Planning")
    plan = api.call("POST" if replan else "GET", "/v1/plan", patient=replan)
    shown = api.call("GET", f"/v1/users/{quote(user, safe='')}") if user else plan
    if json:
        print_json(shown)
    elif user:
        _print_user(shown)
    elif plan["version"]:
        _print_plan(plan)
    else:
        print("There is no plan, since no cell has joined. Start one with `cellcache serve cell`.")


def _label(figure: str) -> str:
    """The table of clusters also lists users who are like no others, and the figure does not count those."""
    return "Clusters of like users" if figure == "clusters" else figure.replace("_", " ").capitalize()


def _print_plan(plan: dict[str, Any]) -> None:
    made = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(plan["made"]))
    facts = [
        ("Plan", f"{plan['version']}, made {made} in {plan['seconds']:.1f} s"),
        ("Strategy", plan["strategy"]),
        ("Blocks", f"{plan['rules']['placement']}, evicted by {plan['rules']['policy']}"),
        ("History", counted(plan["requests"], "request")),
        ("Users", f"{plan['users']:,} assigned, {plan['moved_users']:,} moved by this plan"),
        *((_label(name), f"{value:.4g}") for name, value in plan["figures"].items()),
        *([("Last replan", f"failed: {plan['failure']}")] if plan["failure"] else []),
    ]
    print_table(("", ""), facts, text_columns=2)
    print()
    print_table(("Group", "Cells"), enumerate(map(_some, plan["groups"])), text_columns=2)
    if plan["clusters"]:
        print()
        rows = [
            (number, _some(one["cells"]), _some(one["top"][:_TITLES]), one["users"], one["requests"])
            for number, one in enumerate(plan["clusters"])
        ]
        print_table(("Cluster", "Cells", "Top titles", "Users", "Requests"), rows, text_columns=3)
    if plan["preload"]:
        print()
        preloads = [
            (cell, _some(keys[:_TITLES]), plan["preload_counts"][cell])
            for cell, keys in plan["preload"].items()
        ]
        print_table(("Cell", "Preloads first", "Objects"), preloads, text_columns=2)


def _print_user(user: dict[str, Any]) -> None:
    print(printable(user["reason"]), end="\n\n")
    facts = {
        "Own cell": user["cell"] or "depends on the request",
        "Group": _some(user["group"]),
        "Cluster": user["cluster"],
        "Its top titles": _some(user["top"][:_TITLES]),
        "Requests remembered": user["requests"],
    }
    print_table(("", ""), [fact for fact in facts.items() if fact[1] not in (None, "")], text_columns=2)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")
