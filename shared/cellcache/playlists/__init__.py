"""HLS and DASH playlists: what they list, and rewriting them without loss.

Parsers that build a tree and print it again reorder attributes and drop what they don't know. These note
where each thing lies in the bytes, and a rewrite splices only there.
"""

from collections.abc import Mapping

from cellcache.playlists import dash, hls
from cellcache.playlists.model import Playlist, PlaylistError, Rendition, Segment, Track
from cellcache.playlists.rewriting import Steering, rewrite
from cellcache.sizes import MIB, format_size

__all__ = [
    "MAX_BYTES",
    "Playlist",
    "PlaylistError",
    "Rendition",
    "Segment",
    "Steering",
    "Track",
    "listed_in",
    "parse",
    "rewrite",
]

MAX_BYTES = 4 * MIB
MAX_SEGMENTS = 100_000


def parse(
    target: str,
    body: bytes,
    limit: int = MAX_SEGMENTS,
    now: float | None = None,
    imported: Mapping[str, str] | None = None,
) -> Playlist:
    """Read the playlist at a path or URL. `now`, in Unix time, places the segments of an endless MPD."""
    if len(body) > MAX_BYTES:
        raise PlaylistError(f"it is larger than {format_size(MAX_BYTES)}")
    is_hls = target.partition("?")[0].lower().endswith((".m3u8", ".m3u"))
    try:
        if is_hls or body.removeprefix(hls.BOM).lstrip().startswith(b"#"):
            return hls.parse(target, body, limit, imported)
        return dash.parse(target, body, limit, now)
    except (ValueError, ArithmeticError, LookupError) as error:
        raise PlaylistError(f"it is not a valid playlist: {error}") from error


def listed_in(target: str, body: bytes, limit: int, variables: dict[str, str] | None = None) -> list[str]:
    """The URL or path of each playlist and segment that the playlist at `target` names, each once.

    `variables` has those that it may import, and gains those that it defines for the playlists that it names.
    """
    playlist = parse(target, body, limit, imported=variables)
    if variables is not None:
        variables.update(playlist.variables)
    if playlist.endless:
        raise PlaylistError("it is live and names no last segment")
    listed = [rendition.url for rendition in playlist.renditions if rendition.url]
    for track in filter(None, [playlist.track, *(rendition.track for rendition in playlist.renditions)]):
        listed += [*track.initialization, *(segment.url for segment in track.segments if not segment.gap)]
    return list(dict.fromkeys(listed))
