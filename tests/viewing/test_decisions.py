"""What is offered, to whom, and who goes first: the decisions alone, on a clock of the test's own."""

import itertools
import random

import pytest

from cellcache import playlists
from cellcache.messages import Audience, LinkShare, LinkUse, Rung, Viewing
from cellcache.viewing import fitting
from cellcache.viewing.guide import Guide
from cellcache.viewing.link import SharedLink
from cellcache.viewing.playbacks import Client
from cellcache.viewing.urgency import Meter, Need, Urgency, allowed_rate

MBIT = 1_000_000
KBPS = (400, 1200, 3000)


def learn(guide, path, text):
    playlist = playlists.parse(path, text.encode())
    urls = [each.url for each in (playlist.track.segments if playlist.track else playlist.renditions)]
    return guide.titles.learn(path, playlist, {url: url for url in urls})


def title(guide, name, held=(), segments=20):
    variants = "".join(f"#EXT-X-STREAM-INF:BANDWIDTH={kbps}000\n{kbps}/v.m3u8\n" for kbps in KBPS)
    found = learn(guide, f"/{name}/all.m3u8", f"#EXTM3U\n{variants}")
    for kbps, stream in zip(KBPS, found.streams.values(), strict=True):
        listed = "".join(f"#EXTINF:4,\n{number}.ts\n" for number in range(segments))
        learn(guide, f"/{name}/{kbps}/v.m3u8", f"#EXTM3U\n{listed}#EXT-X-ENDLIST\n")
        stream.held = dict.fromkeys(range(segments), (kbps in held, 0))
    return found


def guide_on(mbps, **options):
    guide = Guide(**options)
    guide.follow(LinkShare(capacity=mbps and mbps * MBIT))
    return guide


def offered(guide, found, user, now=0):
    without = guide.begin(found, Client(user, "a"), {}, now).without
    return [kbps for kbps, name in zip(KBPS, found.streams, strict=True) if name not in without]


@pytest.mark.parametrize(
    ("mbps", "held", "expected"),
    [
        (None, (), [400, 1200, 3000]),
        (100, (), [400, 1200, 3000]),
        (3, (), [400, 1200]),
        (1, (), [400]),
        (0.1, (), [400]),
        (1, (1200,), [400, 1200]),
        (1, (3000,), [400, 3000]),
    ],
)
def test_a_playback_is_offered_what_is_held_or_fits_and_always_the_lowest(mbps, held, expected):
    guide = guide_on(mbps)
    assert offered(guide, title(guide, "film", held), "ada") == expected


def test_the_switch_offers_everything():
    guide = guide_on(1, fit=False)
    assert offered(guide, title(guide, "film"), "ada") == list(KBPS)


def test_viewers_of_one_title_share_its_cost_and_those_of_many_do_not():
    guide = guide_on(5)
    film = title(guide, "film")
    assert {tuple(offered(guide, film, f"fan-{n}")) for n in range(30)} == {KBPS}
    assert [offered(guide, title(guide, f"other-{n}"), "ada") for n in range(12)][-1] == [400]


def test_one_who_began_on_a_free_link_is_paced_down_but_never_into_a_stall():
    guide, ada = guide_on(6), Client("ada", "a")
    assert offered(guide, title(guide, "film", held=(1200,)), "ada") == list(KBPS)
    assert guide.request("/film/3000/0.ts", ada, 0, now=0).pace is None
    for number in range(8):
        offered(guide, title(guide, f"other-{number}"), "bob")
    nearly_empty = guide.request("/film/3000/1.ts", ada, 0, now=1)
    assert 4 * 3 * MBIT / nearly_empty.pace < 4  # the seconds that she has buffered
    for number in range(2, 6):
        delivery = guide.request(f"/film/1200/{number}.ts", ada, 0, now=1)
    # hls.js moves up at 1 / 0.7 of a bit rate, and no player stays on one above its throughput.
    assert 1.2 * MBIT / 0.7 < delivery.pace < 3 * MBIT
    held = guide.report().held_back[0]
    assert (held.user, held.bitrate, held.reason) == ("ada", 1_200_000, "paced")


def test_a_segment_is_urgent_until_the_player_has_a_buffer_and_again_after_a_seek():
    guide, ada = guide_on(100), Client(None, "a", 1)
    title(guide, "film")
    asked = [(0, 0), (1, 0.5), (2, 1), (3, 1.5), (15, 2), (16, 2.5), (17, 3), (18, 14)]
    urgent = [guide.request(f"/film/400/{n}.ts", ada, 0, now).need.urgency == 0 for n, now in asked]
    assert urgent == [True, True, False, False, True, True, False, True]


def test_unnamed_viewers_behind_one_address_are_told_apart():
    guide = guide_on(100)
    title(guide, "film")
    for port, number in [(1, 0), (2, 10), (1, 1), (3, 11), (4, 2), (3, 12)]:
        guide.request(f"/film/400/{number}.ts", Client(None, "a", port), 0, now=0)
    assert sorted(each.number for each in guide.playbacks.in_progress(0)) == [2, 12]
    assert not guide.playbacks.in_progress(60)


def test_a_range_of_one_file_is_placed_by_its_offset():
    guide = guide_on(100)
    ranges = "#EXTINF:4,\n#EXT-X-BYTERANGE:1000\nall.ts\n" * 5
    learn(guide, "/v.m3u8", f"#EXTM3U\n#EXTINF:4,\n#EXT-X-BYTERANGE:1000@50\nall.ts\n{ranges}")
    guide.request("/all.ts", Client("ada", "a"), 3050, now=0)
    assert guide.playbacks.in_progress(0)[0].number == 3


@pytest.mark.parametrize("seed", range(40))
def test_ceilings_keep_to_the_budget_and_leave_no_affordable_step(seed):
    chance = random.Random(seed)
    audiences = []
    for name in "abcd":
        bitrates = sorted(chance.sample(range(200_000, 6 * MBIT, 100_000), chance.randint(1, 4)))
        rungs = [Rung(bitrate=each, cost=each * chance.choice([0, 0.5, 1, 1])) for each in bitrates]
        rungs[-1] = rungs[-1].model_copy(update={"playbacks": chance.randint(1, 3)})
        audiences.append(Audience(id=name, title=name, rungs=tuple(rungs)))
    budget = chance.uniform(1, 15) * MBIT
    chosen = fitting.ceilings(audiences, budget)
    taken = sum(each.rungs[chosen[each.id]].cost for each in audiences)
    cheapest = min(
        sum(rung.cost for rung in pick) for pick in itertools.product(*(a.rungs for a in audiences))
    )
    assert taken <= max(1.5 * budget, cheapest)
    for each in audiences:
        now = each.rungs[chosen[each.id]].cost
        assert all(taken - now + better.cost > budget for better in each.rungs[chosen[each.id] + 1 :])


def hear(link, start, seconds, *uses):
    for tick in range(4 * seconds):
        for cell, use in enumerate(uses):
            link.hear(f"cell-{cell}", Viewing(link=use), start + tick / 4)
    return link.capacity.estimate


def test_the_capacity_is_measured_over_all_cells_and_follows_a_link_that_halves():
    link = SharedLink(None)
    assert hear(link, 0, 5, LinkUse(rate=2 * MBIT, busy=0.1)) is None
    assert hear(link, 5, 3, *[LinkUse(rate=5 * MBIT, busy=1)] * 2) == 10 * MBIT
    assert hear(link, 8, 3, *[LinkUse(rate=2.5 * MBIT, busy=1, late=True)] * 2) == 5 * MBIT
    assert link.share("cell-0").share == 2.5 * MBIT


def test_one_slow_download_does_not_make_a_given_link_small():
    assert hear(SharedLink(100 * MBIT), 0, 10, LinkUse(rate=MBIT, busy=1)) == 100 * MBIT


def test_a_dead_cells_traffic_is_forgotten():
    link = SharedLink(10 * MBIT)
    hear(link, 0, 1, LinkUse(), LinkUse(rate=MBIT, fills=(1, 0, 0, 0)))
    assert link.share("cell-0").others.fills == (1, 0, 0, 0)
    hear(link, 1, 4, LinkUse())
    assert link.share("cell-0").others == LinkUse()


def test_the_most_urgent_fills_have_no_limit_and_the_others_follow_in_order():
    rates = [allowed_rate(urgency, (1, 1, 1, 1), 10 * MBIT) for urgency in Urgency]
    assert rates[0] is None and rates[1] > rates[2] > rates[3] > 0 and sum(rates[1:]) < 2.5 * MBIT
    assert allowed_rate(Urgency.PRELOAD, (0, 0, 0, 3), 10 * MBIT) is None


def test_the_meter_counts_as_busy_only_the_time_spent_waiting_for_bytes():
    meter = Meter(0)
    transfer = meter.begin(Need(bitrate=3 * MBIT), 0)
    meter.wait(transfer, 0.2)
    meter.read(0.5)
    meter.receive(transfer, 125_000, 0.8)
    use = meter.read(1)
    assert (use.rate, round(use.busy, 2), use.late, use.fills) == (MBIT, 0.6, True, (0, 1, 0, 0))
