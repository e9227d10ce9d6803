"""Fills take turns on the link."""

import asyncio

from cellcache.messages import LinkShare, LinkUse
from cellcache.viewing.urgency import Need, Urgency
from cellcache_services.cell.backhaul.scheduler import Scheduler

STARTING_ELSEWHERE = LinkShare(capacity=1e6, others=LinkUse(fills=(1, 0, 0, 0)))


async def waits(job):
    """Whether a job is still asleep once all that could run at once has run."""
    for _ in range(3):
        await asyncio.sleep(0)
    return not job.done()


async def test_a_preload_gives_way_to_another_cells_viewer_until_a_viewer_joins_it():
    scheduler = Scheduler()
    turn = await scheduler.turn("/film.mp4", preload=True)
    await turn.read(asyncio.sleep(0, bytes(500_000)), ready_at_origin=True)
    scheduler.share = LinkShare(capacity=1e6)
    assert not await waits(asyncio.create_task(turn.give_way()))

    scheduler.share = LinkShare(capacity=1e6, others=LinkUse(fills=(0, 1, 0, 0)))
    giving_way = asyncio.create_task(turn.give_way())
    assert await waits(giving_way)
    scheduler.promote("/film.mp4")
    await giving_way
    assert not await waits(asyncio.create_task(turn.give_way()))
    turn.end()
    assert not scheduler.transfers


async def test_a_segment_for_a_full_buffer_starts_after_one_for_an_empty_buffer_and_a_playlist_never_waits():
    scheduler = Scheduler()
    scheduler.share = STARTING_ELSEWHERE
    scheduler.add_need("/9.ts", Need(Urgency.VIEWER, 400_000, patience=15))
    segment = asyncio.create_task(scheduler.turn("/9.ts", preload=False))
    assert await waits(segment)
    assert not await waits(asyncio.create_task(scheduler.turn("/a.m3u8", preload=False)))
    await segment  # The wait is bounded, though the other fill never ends.
