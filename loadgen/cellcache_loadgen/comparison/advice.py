"""A recommendation in words."""

from cellcache_loadgen.comparison import hardware, words
from cellcache_loadgen.comparison.outcome import Comparison
from cellcache_loadgen.comparison.recommendation import (
    LINK_HEADROOM,
    Choice,
    Recommendation,
    does_as_well,
    leaves_room,
    too_fast_for_one_box,
)
from cellcache_loadgen.comparison.sweep import HASHED, Point
from cellcache_loadgen.report.values import decimal_size, megabits


def verdict(comparison: Comparison, recommendation: Recommendation | None, doubted: bool = False) -> str:
    """One line. It is `doubted` if there are warnings."""
    if recommendation is None:
        return "No hardware can be recommended without real sizes."
    text = _purchase(comparison, recommendation)
    if recommendation.buy and _needs_no_cache(comparison):
        text = f"your link needs no cache. To save traffic, {text}"
    return f"Provisionally, {text}" if doubted else text[0].upper() + text[1:]


def _needs_no_cache(comparison: Comparison) -> bool:
    link = comparison.sweep.link
    return link is not None and comparison.sweep.traffic.whole_rates.max() <= LINK_HEADROOM * link


def _purchase(comparison: Comparison, recommendation: Recommendation) -> str:
    choice, pool, buy = recommendation
    if buy is None:
        return "buy nothing yet: no cache would save much on this log."
    if choice is Choice.ONE_NGINX:
        return f"one nginx would do as well: buy {words.order(buy)}."
    if choice is Choice.HASHED_POOL:
        level = does_as_well(comparison, buy._replace(name=pool.name), buy)
        how = "as well as" if level else "better than"
        return f"buy {words.order(buy)}. A hashed nginx pool on them would do {how} cellcache."
    return f"buy {words.order(buy)}, and run {words.label(pool.name)} on them."


def reasons(comparison: Comparison, recommendation: Recommendation | None) -> list[str]:
    """Why that and no less, what it does for the link, and how to set it up."""
    if recommendation is None:
        return []
    choice, pool, buy = recommendation
    if buy is None:
        return [
            f"Even {words.order(pool)}, would fetch {decimal_size(comparison.estimates[pool].backhaul)} of "
            f"{decimal_size(comparison.no_cache.backhaul)}: little in the log is asked for twice. If viewers "
            "do watch the same videos under URLs that differ, name the parameters with --ignore-query."
        ]
    why = _why_one_nginx(comparison, pool, buy) if choice is Choice.ONE_NGINX else _why_pool(comparison, buy)
    return [*why, *_loss(comparison, buy), *_link(comparison, buy), _set_up(comparison, buy)]


def _why_one_nginx(comparison: Comparison, pool: Point, alone: Point) -> list[str]:
    theirs, ours = (decimal_size(comparison.estimates[point].backhaul) for point in (alone, pool))
    lines = [
        f"It would fetch {theirs} from the origin, and {words.label(pool.name)} {ours}.",
        *_other_disks(comparison, alone),
    ]
    if comparison.sweep.timed:
        lines.append(f"{_draw(comparison)}, so one gigabit port is enough.")
    else:
        lines.append(f"One gigabit port is enough while viewers draw under {megabits(hardware.BOX_RATE)}.")
    if pool.cells > 1:
        either = does_as_well(comparison, pool._replace(name=HASHED), pool)
        lines.append(
            "While that one box is down, nothing is cached. If that is not acceptable, buy "
            f"{words.order(pool)}, for cellcache{' or a hashed nginx pool' * either}."
        )
    return lines


def _draw(comparison: Comparison) -> str:
    traffic = comparison.sweep.traffic
    return f"Viewers draw {megabits(traffic.whole_rates.max())} {words.busiest(traffic)}"


def _why_pool(comparison: Comparison, pool: Point) -> list[str]:
    sweep, backhaul = comparison.sweep, comparison.estimates[pool].backhaul
    lines = []
    if too_fast_for_one_box(comparison) and pool.cells > 1:
        lines.append(
            f"{_draw(comparison)}. Boxes with gigabit ports should each average under "
            f"{megabits(hardware.BOX_RATE)}, counting what they send each other, so one is too few."
        )
    elif not sweep.base.sites and pool.cells > 1:
        alone = Point(HASHED, 1, sweep.disks(1)[-1])
        more = words.difference(comparison.estimates[alone].backhaul, backhaul)
        lines.append(f"One nginx, on {words.order(alone)}, would fetch {more} this pool.")

    disks = sweep.disks(pool.cells)
    rivals = [Point(HASHED, pool.cells, disk) for disk in disks if disk >= pool.capacity]
    ours, theirs = (comparison.backhaul(name, pool.capacity, pool.cells) for name in (sweep.subject, HASHED))
    line = f"On these boxes cellcache would fetch {words.difference(ours, theirs)} a hashed nginx pool"
    equal = next((rival for rival in rivals if does_as_well(comparison, rival, pool)), rivals[0])
    if equal != rivals[0]:
        line += f", which would need {decimal_size(hardware.DISKS[equal.capacity])} disks to match it"
    return [*lines, f"{line}.", *_other_disks(comparison, pool)]


def _other_disks(comparison: Comparison, buy: Point) -> list[str]:
    """What the next smaller and the next larger disk would change."""
    disks = comparison.sweep.disks(buy.cells)
    index = disks.index(buy.capacity)
    nearby = [buy._replace(capacity=disk) for disk in disks[max(0, index - 1) : index + 2]]
    if len(nearby) == 1:
        return []
    fetched = ", ".join(
        f"{decimal_size(comparison.estimates[point].backhaul)} with {words.disk(point)}" for point in nearby
    )
    return [f"Backhaul by disk size{', in each box' * (buy.cells > 1)}: {fetched}."]


def _loss(comparison: Comparison, buy: Point) -> list[str]:
    """Only the hardware that the answer is given for is simulated with a loss."""
    if buy._replace(loss=True) not in comparison.estimates:
        return []
    ours, theirs = (
        decimal_size(max(0, (comparison.at(name, loss=True).origin_bytes or 0) - comparison.backhaul(name)))
        for name in (comparison.sweep.subject, HASHED)
    )
    return [f"Losing a box halfway would add {ours} with cellcache, and {theirs} with nginx."]


def _link(comparison: Comparison, buy: Point) -> list[str]:
    sweep, estimate = comparison.sweep, comparison.estimates[buy]
    if not sweep.timed:
        return []
    needed = megabits((estimate.peak + estimate.peak_error) / LINK_HEADROOM)
    if sweep.link is None:
        return [
            f"The backhaul should carry at least {needed}. Add --backhaul RATE to see when yours is full."
        ]
    link = f"Your {megabits(sweep.link)} link"
    if _needs_no_cache(comparison):
        return [f"{link} has room in every hour of the log, even with no cache."]
    if leaves_room(comparison, buy):
        full = len(comparison.full_hours(comparison.no_cache))
        without = f"; with no cache it would be full for {full:,} of them" if full else ""
        return [f"{link} would have room in every counted hour{without}."]
    full = len(comparison.full_hours(estimate))
    state = f"still be full in {words.counted(full, 'hour')}" if full else "be nearly full at times"
    return [f"{link} would {state}. To leave room it should carry {needed}."]


def _set_up(comparison: Comparison, buy: Point) -> str:
    gigabytes = buy.capacity.amount // hardware.GB
    if buy.name != HASHED:
        return (
            "Each box needs 64-bit Linux and a gigabit port. "
            f"Run one cell on it, with --capacity {gigabytes}GB."
        )
    uses = comparison.estimates[buy].result.details["min_uses"]
    return (
        f"Set nginx to slice 1m, proxy_cache_min_uses {uses}, max_size={buy.capacity.amount >> 30}g and "
        "a long inactive time" + (", and hash on $uri$slice_range." if buy.cells > 1 else ".")
    )
