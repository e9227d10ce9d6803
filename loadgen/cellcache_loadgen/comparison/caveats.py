"""What could change the answer: warnings about this log, assumptions made of any log, and the method."""

from cellcache.sizes import BLOCK_SIZE
from cellcache_loadgen.comparison import hardware, words
from cellcache_loadgen.comparison.outcome import LITTLE_OF_BACKHAUL, LITTLE_OF_SERVED, Comparison
from cellcache_loadgen.comparison.recommendation import AS_WELL_OF_BACKHAUL, LINK_HEADROOM
from cellcache_loadgen.comparison.sweep import HASHED
from cellcache_loadgen.comparison.traffic import HOUR
from cellcache_loadgen.report.values import decimal_size, megabits
from cellcache_loadgen.traces import Trace

_MANY_SKIPPED = 0.05
_FEW_REQUESTS = 1000
_MOST_OF_A_DAY = 20 * HOUR
_BUSIER = 1.15
_LARGE_ERROR = 0.02
"""Of the bytes served."""
_FEW_BLOCKS = 16
"""In a cell that has been shrunk for a sample."""


def warnings(comparison: Comparison, trace: Trace) -> list[str]:
    """Reasons to doubt the answer for this log, each with what to do about it."""
    found = [f"{warning[:1].upper()}{warning[1:].rstrip('.')}." for warning in trace.warnings]
    skipped = sum(reason.rows for reason in trace.skipped.values())
    if skipped > _MANY_SKIPPED * (len(trace) + skipped):
        reason = max(trace.skipped, key=lambda reason: trace.skipped[reason].rows)
        found.append(
            f"{skipped:,} of {len(trace) + skipped:,} rows were skipped and are in no figure. The commonest "
            f"reason, first at {trace.skipped[reason].first}: {reason}."
        )
    return found + _on_sizes(comparison, trace) + _on_period(comparison) + _on_simulation(comparison)


def _on_sizes(comparison: Comparison, trace: Trace) -> list[str]:
    sweep = comparison.sweep
    if sweep.sized:
        return (
            []
            if sweep.traffic.served_bytes
            else ["No counted request was sent a byte. Try --train 0, or check --columns."]
        )
    if trace.sizes is None:
        return ["Without sizes there are only shares. For gigabytes, rates and hardware, give --object-size."]
    return ["--capacity counts objects, so all count alike. For gigabytes, give it a unit, as in 100GB."]


def _on_period(comparison: Comparison) -> list[str]:
    sweep, traffic = comparison.sweep, comparison.sweep.traffic
    found = []
    if traffic.counted_rows < _FEW_REQUESTS:
        found.append(f"Only {words.counted(traffic.counted_rows, 'request')} counted: too few to order from.")
    if not sweep.timed:
        return [
            *found,
            "The log has no times, so there is no busiest hour. Name them with --columns time=NAME.",
        ]
    if (length := traffic.last_time - traffic.first_time) < _MOST_OF_A_DAY:
        found.append(
            f"The log covers only {words.span(length)}, so it may miss the busiest hour and most of the "
            "catalogue. Give it a day, or better a week."
        )
    whole, counted = traffic.whole_rates.max(), comparison.no_cache.peak
    if sweep.sized and not traffic.short and whole > _BUSIER * counted:
        found.append(
            f"The log's busiest hour, at {megabits(whole)}, falls in the warm-up; the busiest that is "
            f"counted has {megabits(counted)}. Add the day before, or count all with --train 0."
        )
    return found


def _on_simulation(comparison: Comparison) -> list[str]:
    sweep, found = comparison.sweep, []
    ours = comparison.estimates[comparison.point(sweep.subject)]
    if ours.result.errors:
        found.append(
            f"{words.counted(ours.result.errors, 'request')} came from out of every cell's range. "
            "cellcache's figures leave them out, and the others do not. Raise --range."
        )
    if sweep.sized and sweep.timed and ours.result.served_bytes:
        busiest = max(ours.result.cell_bytes.values()) / ours.result.served_bytes
        if (rate := busiest * sweep.traffic.whole_rates.max()) > LINK_HEADROOM * hardware.PORT_RATE:
            found.append(
                f"The busiest of {words.counted(sweep.base.cells, 'box')} would send about "
                f"{megabits(rate)} {words.busiest(sweep.traffic)}, too much for a gigabit port. "
                "Use faster ports, or more --cells."
            )
    if share := comparison.sample:
        shrunk = sweep.base.capacity.in_bytes(sweep.base.object_size) * share
        block = sweep.base.object_size if sweep.base.capacity.objects else BLOCK_SIZE
        if ours.error_bytes > _LARGE_ERROR * sweep.traffic.served_bytes or shrunk < _FEW_BLOCKS * block:
            found.append(
                "The sample is too small for this log and these caches, so the figures are rough. "
                f"For closer ones, allow more time and pass --sample {min(1, 4 * share):.2g}."
            )
    return found


def assumptions(comparison: Comparison) -> list[str]:
    """What is taken for granted, and which way the answer moves if it is not so."""
    sweep, base = comparison.sweep, comparison.sweep.base
    uses = comparison.at(HASHED).details["min_uses"]
    found = [
        "Every object may be cached and never changes. If the origin forbids caching or expires objects "
        "early, all caches fetch more.",
        "Viewers ask for what they asked for in the log. Behind a faster cache, players may pick a "
        "higher quality. cellcache can hold them to what the link carries, which is not simulated.",
        f"The first {base.train:.0%} of the requests only fill the caches (--train). A cache that has run "
        "for longer holds more, and fetches less."
        if sweep.traffic.warm_up_rows
        else "The caches start empty (--train 0). A cache that has run for a while fetches less.",
        f"nginx is at its best: slices of 1 MiB, hashed evenly, and proxy_cache_min_uses {uses}, the "
        "best of 1 to 3 on this log.",
    ]
    if base.top:
        found.append(f"Only the {base.top:,} objects most asked for are counted (--top).")
    if sweep.sized:
        found.append(
            f"The log touches {decimal_size(sweep.content)} of content. A longer log touches more, so take "
            "the disk size as a minimum. A fifth of each disk is left free for the system. Disks must read "
            "as fast as a gigabit port sends, which for many viewers at once means solid-state disks."
        )
    if sweep.sized and sweep.timed:
        found.append(
            "Rates are hourly means, with each request counted when it was logged. Single minutes run "
            f"higher, so a link should be at most {LINK_HEADROOM:.0%} full."
        )
    if comparison.sample:
        error = max(
            comparison.estimates[comparison.point(name)].error_bytes for name in (sweep.subject, HASHED)
        )
        points = 100 * error / max(1, sweep.traffic.served_bytes)
        found.append(
            f"{comparison.sample * 100:.2g}% of the objects were simulated, in caches shrunk to match. The "
            f"sampling error of the share fetched is ±{points:.2g} percentage points, at 95% confidence. "
            "--sample 1 simulates all."
        )
    return found


def method(comparison: Comparison, trace: Trace) -> list[str]:
    """What was simulated, and what was mended or skipped in reading."""
    summary = trace.summary()
    return [
        f"The log has {summary['requests']:,} requests by {summary['users']:,} viewers for "
        f"{summary['objects']:,} objects; {comparison.sweep.traffic.counted_rows:,} requests are counted.",
        *(f"In reading the log: {note}." for note in trace.notes if note not in trace.warnings),
        *(
            f"Rows skipped, {reason}: {skipped.rows:,}, the first at {skipped.first}."
            for reason, skipped in trace.skipped.items()
        ),
        "The backhaul is the link to the origin. A cell is a box that runs cellcache, and its capacity "
        "counts redundancy and copies. Peer traffic runs between boxes, on the local network.",
        "Hashed nginx pool: each slice goes straight to the box that it hashes to; behind a proxy, its "
        "bytes would be peer traffic. Separate caches: each viewer stays with one box, and boxes share "
        "nothing. Both evict what was used least recently.",
        f"More space buys little where no larger capacity saves both {LITTLE_OF_BACKHAUL:.0%} of the "
        f"backhaul and {LITTLE_OF_SERVED:.0%} of the bytes served. nginx does as well if it fetches at most "
        f"{AS_WELL_OF_BACKHAUL:.0%} more than cellcache, and fills the link no more often.",
        "A gigabyte (GB) is 1,000 megabytes (MB), as disks are sold, and a terabyte (TB) is 1,000 GB. "
        "KiB, MiB and GiB are binary units, in steps of 1,024. Mbit/s is megabits a second, as links "
        "are sold. UTC is Coordinated Universal Time.",
    ]
