"""Fetches one cell's share of a block's packets from cellcache's own origin."""

from urllib.parse import urlencode

from msgspec.structs import replace

from cellcache.http.conditions import strong_validator
from cellcache_services.cell.backhaul.upstream import OriginFault, Upstream
from cellcache_services.cell.storage.pieces import Manifest, Piece


async def pull_fragment(upstream: Upstream, manifest: Manifest, target: str) -> Piece:
    """The packets that a manifest lists. It gains the block's digest if it lacks one."""
    query = urlencode(
        {
            "path": target,
            "block": manifest.index,
            "symbols": manifest.symbols,
            "systematic": str(manifest.systematic).lower(),
            "ids": ",".join(map(str, manifest.ids)),
        },
        safe=",",
    )
    response = await upstream.ask("GET", f"/_cellcache/packets?{query}", {})
    try:
        digest = response.headers.get("cellcache-digest")
        length = len(manifest.ids) * manifest.code.symbol_size
        if response.status != 200 or digest is None or response.length != length:
            raise OriginFault("the origin does not serve packets")
        same_version = strong_validator(response.headers) == strong_validator(manifest.head.headers)
        if not same_version or manifest.digest not in ("", digest):
            raise OriginFault("the object changed while its packets were being fetched")
        return Piece(replace(manifest, digest=digest), memoryview(await response.read_exactly(length)))
    finally:
        response.close()
