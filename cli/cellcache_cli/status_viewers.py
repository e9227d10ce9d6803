"""The part of `cellcache status` on the link, the playbacks and their titles."""

from collections import defaultdict
from typing import Any

from cellcache_cli.output import counted, print_table

_ROWS = 10
_WHY = {"filtered": "left out of the playlist", "paced": "segments are paced"}


def print_viewers(link: dict[str, Any], viewers: dict[str, Any]) -> None:
    held = viewers["playbacks_held_back"]
    print(f"\nLink: {_use(link)}.")
    print(f"{counted(viewers['playbacks'], 'playback')} in progress; {held or 'none'} held back.")
    alike = defaultdict(list)
    for each in viewers["held_back"]:
        alike[each["title"], each["kbps"], each["best_kbps"], each["reason"]].append(each["user"])
    if alike:
        print()
        rows = [
            (_who(users), title, _WHY.get(reason, reason), f"{kbps:,} of {best:,}")
            for (title, kbps, best, reason), users in sorted(alike.items(), key=lambda item: -len(item[1]))
        ]
        print_table(("Held back", "Title", "How", "kbit/s"), rows[:_ROWS], text_columns=3)
    if titles := viewers["titles"][:_ROWS]:
        print()
        cached = [
            (each["title"], ", ".join(map(_cached, each["renditions"])), each["playbacks"]) for each in titles
        ]
        print_table(("Title", "Cached, by rendition", "Playbacks"), cached, text_columns=2)


def _use(link: dict[str, Any]) -> str:
    used, capacity, given = link["used_mbps"], link["capacity_mbps"], link["given_mbps"]
    if capacity is None:
        return f"{used:.1f} Mbit/s in use; its capacity is unknown until it is busy, or --backhaul gives it"
    source = "given" if capacity == given else f"measured; --backhaul says {given:g}" if given else "measured"
    return f"{used:.1f} of {capacity:.1f} Mbit/s in use ({source})"


def _who(users: list[str | None]) -> str:
    named = [user for user in users if user][:3]
    if not named:
        return counted(len(users), "viewer")
    return ", ".join(named) + (f" and {len(users) - len(named)} more" if len(users) > len(named) else "")


def _cached(rendition: dict[str, Any]) -> str:
    share = "not sampled yet" if rendition["cached"] is None else f"{rendition['cached']:.0%}"
    return f"{rendition['kbps']}k {share}" if rendition["kbps"] else share
