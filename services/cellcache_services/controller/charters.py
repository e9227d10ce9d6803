"""Each cell's part of the plan."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import msgspec
from xxhash import xxh3_64_intdigest, xxh3_128_hexdigest

from cellcache.messages import Charter, Origin
from cellcache_services.controller.issued import Cells, IssuedPlan
from cellcache_services.controller.roster import Cell
from cellcache_services.controller.store.pins import Pin


class Listing(NamedTuple):
    """A group, encoded once for all the charters that name it."""

    cells: Cells
    json: msgspec.Raw
    digest: str


class DrawnCharter(NamedTuple):
    """A `Charter` in parts, most of which it shares with others."""

    tag: str
    common: Mapping[str, object]
    """The fields that are the same in every charter of the plan."""
    group: Listing
    place: int
    """The cell's own, in its group."""
    former: Listing
    preload: list[str]
    pinned: msgspec.Raw
    placement: str

    def fields(self) -> dict[str, object]:
        """For msgspec to encode, which copies the listings as they are."""
        own = {"tag": self.tag, "group": self.group.json, "former": self.former.json, "preload": self.preload}
        return {**self.common, **own, "pinned": self.pinned}

    def peers(self) -> Iterator[str]:
        """The rest of the group, from the next cell round."""
        cells = self.group.cells
        return (cells[(self.place + step) % len(cells)] for step in range(1, len(cells)))


class Content(NamedTuple):
    """What the operator has said of content, as against what the planner has."""

    default_route: Mapping[str, Any] = {}
    routes: Sequence[Mapping[str, Any]] = ()
    pins: Sequence[Pin] = ()


_NO_CONTENT = Content()
_FALLBACKS = {"runs": "pooled"}


def draw_charters(
    issued: IssuedPlan, cells: Mapping[str, Cell], origin: Origin | None, content: Content = _NO_CONTENT
) -> dict[str, DrawnCharter]:
    """A tag follows from the charter's content alone: replicas and restarts agree on it."""
    plan = issued.plan
    members = {name: cell.member().model_dump_json() for name, cell in cells.items() if not cell.retired}
    draining = {name for name in members if cells[name].draining}

    @cache
    def listing(group: Cells) -> Listing:
        present = tuple(name for name in group if name in members)
        entries = [members[name].encode() for name in present]
        return Listing(
            present, msgspec.Raw(b"[%b]" % b",".join(entries)), xxh3_128_hexdigest(b"".join(entries))
        )

    @cache
    def pinned(numbers: tuple[int, ...]) -> tuple[msgspec.Raw, str]:
        objects = {target: size for n in numbers for target, size in content.pins[n].objects.items()}
        encoded = msgspec.json.encode(objects)
        return msgspec.Raw(encoded), xxh3_128_hexdigest(encoded)

    former: dict[str, Listing] = {}
    for earlier in issued.former:
        if told := members.keys() & earlier.cells:
            former |= dict.fromkeys(told, listing(earlier.group))
    rules = plan.rules
    told = draining | {site.id for site in plan.sites}
    if any(rules.placement not in cells[name].heartbeat.placements for name in told & members.keys()):
        # In a rolling upgrade, all must agree on each block's home until the last cell knows the new way.
        rules = rules.model_copy(update={"placement": _FALLBACKS.get(rules.placement, rules.placement)})
    common = Charter(
        tag="", plan_version=plan.version, strategy=plan.strategy, rules=rules, group=[], origin=origin
    ).model_dump(mode="json")
    common |= {"default_route": content.default_route, "routes": content.routes}
    basis = f"{issued.made} {xxh3_128_hexdigest(msgspec.json.encode(common))}"
    charters = {}
    for group in map(listing, _with_draining(issued, draining)):
        objects, digest = pinned(tuple(n for n, pin in enumerate(content.pins) if pin.holds_in(group.cells)))
        for place, name in enumerate(group.cells):
            before = former.get(name, listing(()))
            tag = xxh3_128_hexdigest(f"{basis} {name} {group.digest} {before.digest} {digest}".encode())
            preload = [] if name in draining else issued.preloads.get(name, [])
            charters[name] = DrawnCharter(
                tag, common, group, place, before, preload, objects, rules.placement
            )
    return charters


def _with_draining(issued: IssuedPlan, draining: set[str]) -> list[Cells]:
    """The plan's groups. A draining cell, which the plan leaves out, hands over to most of its old peers."""
    groups = list(issued.plan.groups)
    index = {cell: number for number, group in enumerate(groups) for cell in group}
    for cell in sorted(draining - index.keys()):
        peers = next((earlier.group for earlier in issued.former if cell in earlier.cells), ())
        if usual := Counter(index[peer] for peer in peers if peer in index).most_common(1):
            groups[usual[0][0]] += (cell,)
        elif groups:
            groups[xxh3_64_intdigest(cell.encode()) % len(groups)] += (cell,)
    return groups
