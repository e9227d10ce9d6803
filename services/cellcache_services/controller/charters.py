"""Each cell's part of the plan."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from xxhash import xxh3_64_intdigest, xxh3_128_hexdigest

from cellcache.messages import Charter, Member, Origin
from cellcache_services.controller.issued import Cells, IssuedPlan
from cellcache_services.controller.roster import Cell


class _Listing(NamedTuple):
    members: list[Member]
    digest: str


def draw_charters(issued: IssuedPlan, cells: Mapping[str, Cell], origin: Origin | None) -> dict[str, Charter]:
    """The charters of one group share its list, so all of them together cost the same for each cell.

    A tag follows from the charter's content alone: replicas and restarts agree on it.
    """
    plan = issued.plan
    members = {name: cell.member() for name, cell in cells.items() if not cell.retired}

    def listing(group: Cells) -> _Listing:
        listed = [members[name] for name in group if name in members]
        return _Listing(listed, xxh3_128_hexdigest("".join(m.model_dump_json() for m in listed).encode()))

    former: dict[str, _Listing] = {}
    for earlier in issued.former:
        former |= dict.fromkeys(earlier.cells, listing(earlier.group))
    common = f"{plan.version} {issued.made} {origin and origin.model_dump_json()}"
    nobody = listing(())
    charters = {}
    for group in map(listing, _with_draining(issued, members)):
        for member in group.members:
            before = former.get(member.id, nobody)
            charters[member.id] = Charter.model_construct(
                tag=xxh3_128_hexdigest(f"{common} {member.id} {group.digest} {before.digest}".encode()),
                plan_version=plan.version,
                strategy=plan.strategy,
                rules=plan.rules,
                group=group.members,
                former=before.members,
                origin=origin,
                preload=[] if member.draining else issued.preloads.get(member.id, []),
            )
    return charters


def _with_draining(issued: IssuedPlan, members: Mapping[str, Member]) -> list[Cells]:
    """The plan's groups. A draining cell, which the plan leaves out, hands over to most of its old peers."""
    groups = list(issued.plan.groups)
    index = {cell: number for number, group in enumerate(groups) for cell in group}
    for cell in sorted(name for name, member in members.items() if member.draining and name not in index):
        peers = next((earlier.group for earlier in issued.former if cell in earlier.cells), ())
        if usual := Counter(index[peer] for peer in peers if peer in index).most_common(1):
            groups[usual[0][0]] += (cell,)
        elif groups:
            groups[xxh3_64_intdigest(cell.encode()) % len(groups)] += (cell,)
    return groups
