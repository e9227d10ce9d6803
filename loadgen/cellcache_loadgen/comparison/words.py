"""How the report names caches, hardware and times."""

from datetime import UTC, datetime

from cellcache.planning import DEFAULT_STRATEGY
from cellcache_loadgen.comparison.hardware import DISKS
from cellcache_loadgen.comparison.sweep import HASHED, SEPARATE, Point
from cellcache_loadgen.comparison.traffic import HOUR, Traffic
from cellcache_loadgen.report.values import decimal_size
from cellcache_loadgen.simulation import Capacity

NO_CACHE = "no cache"
_LABELS = {DEFAULT_STRATEGY: "cellcache", HASHED: "hashed nginx pool", SEPARATE: SEPARATE}
_SPANS = ((48 * HOUR, 24 * HOUR, "day"), (2 * HOUR, HOUR, "hour"), (120, 60, "minute"), (0, 1, "second"))


def label(name: str) -> str:
    """A strategy or a baseline."""
    return _LABELS.get(name, f"cellcache with --strategy {name}")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "es" if noun.endswith("x") else "s")


def amount(capacity: Capacity) -> str:
    """In the unit in which it is round: `100 GB`, `2 GiB` or `50 objects`."""
    if capacity.objects or len(str(capacity.amount).rstrip("0")) > 3:
        return str(capacity).replace(".0 ", " ")
    return decimal_size(capacity.amount)


def setting(cells: int, capacity: Capacity) -> str:
    """`3 boxes, each caching 100 GB`."""
    return f"{counted(cells, 'box')}{', each' * (cells > 1)} caching {amount(capacity)}"


def order(point: Point) -> str:
    """`3 boxes, each with a 128 GB disk`."""
    return f"{counted(point.cells, 'box')}{', each' * (point.cells > 1)} with {disk(point)}"


def hardware(point: Point) -> str:
    """`3 boxes, each caching 100 GB of a 128 GB disk`. Only a disk that is sold is named."""
    text = setting(point.cells, point.capacity)
    return f"{text} of {disk(point)}" if point.capacity in DISKS else text


def disk(point: Point) -> str:
    """`a 128 GB disk`."""
    size = decimal_size(DISKS[point.capacity])
    return f"{'an' if size.startswith('8') else 'a'} {size} disk"


def span(seconds: float) -> str:
    """`14 days`, `24 hours` or `5 minutes`."""
    unit, noun = next((unit, noun) for least, unit, noun in _SPANS if seconds >= least)
    return counted(round(seconds / unit), noun)


def moment(traffic: Traffic, time: float) -> str:
    """`Tue 2 Jan 2024 20:00`, or `hour 20` in a log without dates."""
    if not traffic.dated:
        return f"hour {(time - traffic.hour_times[0]) / HOUR:,.0f}"
    when = datetime.fromtimestamp(time, UTC)
    return f"{when:%a} {when.day} {when:%b %Y %H:%M}"


def period(traffic: Traffic, start: float) -> str:
    """From a time to the log's end: `12 hours, from … to … UTC`."""
    length = span(traffic.last_time - start)
    if not traffic.dated:
        return length
    return f"{length}, from {moment(traffic, start)} to {moment(traffic, traffic.last_time)} UTC"


def busiest(traffic: Traffic) -> str:
    """What a peak rate is the rate of."""
    return "on average" if traffic.short else "in the busiest hour"


def difference(ours: float, theirs: float) -> str:
    """`12% less than`, `as much as` or `3 GB more than`."""
    if ours == theirs or (theirs and abs(ours / theirs - 1) < 0.005):
        return "as much as"
    if not theirs:
        return f"{decimal_size(ours)} more than"
    return f"{abs(ours / theirs - 1):.0%} {'less' if ours < theirs else 'more'} than"
