"""`cellcache play`: modelled viewers watch HLS or DASH titles in real time."""

import asyncio
import random
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

import typer

from cellcache.errors import CellcacheError
from cellcache_cli.options import Json
from cellcache_cli.output import counted, note, print_json, print_table
from cellcache_loadgen.viewers import Arrival, PlayerModel, Summary, summarize, watch
from cellcache_services.runtime.tls import trusting


def command(
    urls: Annotated[
        list[str], typer.Argument(metavar="URL...", help="Playlists, at any server; the most popular first.")
    ],
    viewers: Annotated[int, typer.Option(min=1, max=5000, metavar="N", help="How many watch.")] = 10,
    over: Annotated[
        float,
        typer.Option(min=0, max=86400, metavar="SECONDS", help="They arrive at random within this time."),
    ] = 10,
    seconds: Annotated[
        float,
        typer.Option("--seconds", min=1, max=86400, metavar="SECONDS", help="Each leaves after this long."),
    ] = 60,
    zipf: Annotated[
        float,
        typer.Option(min=0, max=10, metavar="S", help="How unequal the titles' popularity is; 0 for equal."),
    ] = 1,
    seed: Annotated[int, typer.Option(metavar="N", help="For the arrivals and the choice of titles.")] = 0,
    tls_ca: Annotated[
        Path | None, typer.Option("--tls-ca", metavar="PATH", help="More PEM certificates to trust.")
    ] = None,
    json: Json = False,
) -> int:
    """Have modelled players watch in real time, and report start-up, stalls, bit rate and switches."""
    for url in urls:
        if not url.startswith(("http://", "https://")) or not _has_host(url):
            raise CellcacheError(
                f"{url!r} is not a playlist's URL; write one like http://HOST/film/index.m3u8"
            )
    trust = trusting(tls_ca) if tls_ca else None
    chance = random.Random(seed)
    chosen = chance.choices(urls, [1 / rank**zipf for rank in range(1, len(urls) + 1)], k=viewers)
    arrivals = [Arrival(chance.uniform(0, over) if viewers > 1 else 0, url) for url in chosen]
    note(f"Playing to {counted(viewers, 'viewer')}, for up to {over + seconds:g} s")
    outcomes = asyncio.run(watch(arrivals, PlayerModel(), longest=seconds, trust=trust))
    summary, failures = summarize(outcomes), Counter(each.failure for each in outcomes if each.failure)
    if json:
        print_json(summary._asdict() | {"failures": dict(failures)})
    else:
        print_summaries({"": summary})
    for cause, count in failures.most_common(5):
        note(f"{counted(count, 'playback')} failed: {cause}")
    return 1 if failures else 0


def print_summaries(summaries: Mapping[str, Summary], *more: list[str]) -> None:
    """One column for each audience."""
    seen = summaries.values()
    starts = (each.startup_p90_seconds for each in seen)
    rows = [
        ["Watched without a stall", *(f"{each.without_stall} of {each.viewers}" for each in seen)],
        ["Time stalled, each", *(f"{each.stalled_seconds:.1f} s" for each in seen)],
        ["Mean bit rate", *(f"{each.mean_kbps:,} kbit/s" for each in seen)],
        ["Switches, each", *(f"{each.switches:.1f}" for each in seen)],
        ["Nine in ten started within", *("never" if start is None else f"{start:.1f} s" for start in starts)],
    ]
    print_table(["", *summaries], [*rows, *more])


def _has_host(url: str) -> bool:
    try:
        return bool(urlsplit(url).hostname)
    except ValueError:
        return False
