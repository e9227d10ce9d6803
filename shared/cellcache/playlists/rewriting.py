"""Rewrites a playlist by splicing its bytes: what no edit names stays exactly as it was."""

from collections.abc import Callable, Collection, Iterator
from html import escape
from typing import NamedTuple
from urllib.parse import urljoin

from cellcache.playlists.model import Playlist, Reference, Span, resolve

Splice = tuple[Span, str]
Locate = Callable[[str], str | None]
"""Takes an absolute URL or a path from the root. Gives its path at the cell, or None if it lies elsewhere."""


class Steering(NamedTuple):
    """Content Steering to add, by which a player can move to another cell."""

    server: str
    """The URL of the steering manifest."""
    pathway: str
    cell: str
    """The scheme and host by which the player reached this cell."""


def _paths_only(url: str) -> str | None:
    return url if url.startswith("/") and not url.startswith("//") else None


def rewrite(
    playlist: Playlist,
    *,
    without: Collection[str] = (),
    locate: Locate = _paths_only,
    query: str = "",
    steering: Steering | None = None,
) -> bytes:
    """The playlist less the renditions named in `without`, its URLs led through the cell.

    `query` is added to the URLs of sound and picture that lead there. A ladder is never left empty: if all
    of it is named, its lowest rendition stays. With nothing to change, the result is the playlist's `body`.
    """
    splices: list[Splice] = []
    for ladder in playlist.ladders().values():
        leaving = [rendition for rendition in ladder if rendition.name in without]
        splices += [(span, "") for gone in leaving[len(leaving) == len(ladder) :] for span in gone.spans]
    if steering and playlist.steering_at is not None:
        add = _steer_hls if playlist.protocol == "hls" else _steer_dash
        splices += add(playlist, playlist.steering_at, steering, locate)
    for reference in playlist.references:
        if (url := _led(reference, locate, query)) != reference.text:
            splices.append((reference.span, url if playlist.protocol == "hls" else escape(url)))
    return _spliced(playlist.body, splices) if splices else playlist.body


def _led(reference: Reference, locate: Locate, query: str) -> str:
    """A URL as the viewer should see it."""
    url, base = reference.text, reference.base
    if _paths_only(base) is None and locate(base) is None:
        return url  # even a path from the root would lead to that other host
    if url.startswith("/") or ":" in url.partition("?")[0].partition("/")[0]:
        if (path := locate(url)) is None:
            return url
        url = path
    if query and reference.media:
        address, mark, fragment = url.partition("#")
        if f"&{query.partition('=')[0]}=" not in "&" + address.partition("?")[2]:
            return f"{address}{'&' if '?' in address else '?'}{query}{mark}{fragment}"
    return url


def _steer_hls(playlist: Playlist, at: int, steering: Steering, locate: Locate) -> Iterator[Splice]:
    urls = [rendition.url or "" for rendition in playlist.renditions]
    if all(_paths_only(url) or locate(url) for url in urls):  # a clone would move another host's URLs too
        newline = "\r\n" if playlist.body[at - 2 : at] == b"\r\n" else "\n"
        pathway = f'PATHWAY-ID="{steering.pathway}"'
        yield (at, at), f'#EXT-X-CONTENT-STEERING:SERVER-URI="{steering.server}",{pathway}{newline}'
        yield from (((end, end), f",{pathway}") for end in playlist.pathway_at)


def _steer_dash(playlist: Playlist, at: int, steering: Steering, locate: Locate) -> Iterator[Splice]:
    own, prefix = playlist.base_url, playlist.prefix
    base = _paths_only(
        resolve(playlist.target, _led(own, locate, "")) if own else urljoin(playlist.target, ".")
    )
    if base is not None:
        url, pathway = escape(steering.cell + base), escape(steering.pathway)
        span = own.span if own else (playlist.pathway_at[0], playlist.pathway_at[0])
        yield span, f'<{prefix}BaseURL serviceLocation="{pathway}">{url}</{prefix}BaseURL>'
        element = f"{prefix}ContentSteering"
        yield (at, at), f'<{element} defaultServiceLocation="{pathway}">{escape(steering.server)}</{element}>'


def _spliced(body: bytes, splices: list[Splice]) -> bytes:
    """Apply splices in order of place. One that lies inside an earlier one is dropped with it."""

    def order(splice: Splice) -> tuple[int, bool, int]:
        start, stop = splice[0]
        return start, stop > start, -stop  # Of those at one place: insertions, then the longest.

    parts, at = [], 0
    for (start, stop), text in sorted(splices, key=order):
        if start >= at:
            parts += [body[at:start], text.encode()]
            at = stop
    return b"".join([*parts, body[at:]])
