"""A comparison in words: the sentence that opens its report, and the method that closes it."""

from cellcache.sizes import format_size
from cellcache_loadgen.comparison.outcome import LITTLE_OF_BACKHAUL, LITTLE_OF_SERVED, Comparison
from cellcache_loadgen.comparison.sweep import BASELINES, HASHED
from cellcache_loadgen.simulation import Capacity
from cellcache_loadgen.traces import Trace


def phrase(name: str) -> str:
    """A strategy or a baseline, as it stands in a sentence."""
    return f"a {name}" if name == HASHED else name


def amount(capacity: Capacity) -> str:
    """`2 GiB` rather than `2.0 GiB`."""
    return str(capacity).replace(".0 ", " ")


def setting(comparison: Comparison) -> str:
    """The cells that the answer is given for, as in `9 cells of 2 GiB`."""
    base = comparison.sweep.base
    return f"{base.cells} cell{'s' * (base.cells != 1)} of {amount(base.capacity)}"


def sentence(comparison: Comparison) -> str:
    """The backhaul saved against each baseline, or lost, and the capacity past which more buys little."""
    subject = comparison.sweep.subject
    verdicts = " and ".join(_verdict(comparison, baseline) for baseline in BASELINES if baseline != subject)
    opening = f"With {setting(comparison)}, {phrase(subject)} needs {verdicts}"
    if enough := comparison.enough:
        return f"{opening}; past {amount(enough)} a cell, more space buys little."
    if len(capacities := comparison.sweep.capacities) > 1:
        return (
            f"{opening}; more space still pays at {amount(capacities[-1])} a cell, the most that was tried."
        )
    return f"{opening}."


def _verdict(comparison: Comparison, baseline: str) -> str:
    saved, name = comparison.saved(baseline), phrase(baseline)
    if saved is None and comparison.backhaul(comparison.sweep.subject):
        return f"{format_size(comparison.backhaul(comparison.sweep.subject))} more backhaul than {name}"
    if saved is None or abs(saved) < 0.005:
        return f"as much backhaul as {name}"
    return f"{abs(saved):.0%} {'less' if saved > 0 else 'more'} backhaul than {name}"


def method(comparison: Comparison, trace: Trace) -> list[str]:
    """What was simulated, and all that was assumed or skipped on the way."""
    base, summary = comparison.sweep.base, trace.summary()
    counted = comparison.at(comparison.sweep.subject).requests
    notes = [
        f"The trace has {summary['requests']:,} requests by {summary['users']:,} users "
        f"for {summary['objects']:,} objects. The first {base.train:.0%} make the plan and warm the caches; "
        f"{counted:,} are counted" + (f", those for the top {base.top:,} objects." if base.top else "."),
        *(f"In reading the trace: {note}." for note in trace.notes),
        *(
            f"Rows skipped, {reason}: {skipped.rows:,}, the first at {skipped.first}."
            for reason, skipped in trace.skipped.items()
        ),
    ]
    if base.capacity.objects or trace.sizes is None:
        notes.append(f"Every object is taken to be {format_size(base.object_size)}.")
    return [
        *notes,
        "Separate caches: each user stays with a random cell. Hashed pool: each request goes straight to "
        "the cell that its object hashes to; behind a proxy, its bytes would count as peer traffic. "
        "Both use LRU.",
        "Capacity is per cell and counts redundancy and copies. Every object is taken to be cacheable, "
        "unchanging and fetched whole.",
        f"More space buys little where no larger capacity saves both {LITTLE_OF_BACKHAUL:.0%} of the "
        f"backhaul and {LITTLE_OF_SERVED:.0%} of the bytes served. A longer trace has more objects, and "
        "moves that point up.",
    ]
