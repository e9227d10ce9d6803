"""The client against a group in memory, whose cells misbehave on demand."""

import asyncio
import hashlib
import random
from collections import Counter

import httpx
import pytest

from cellcache import downloads
from cellcache.coding import Code, Fragment, digest_of, share_ids, survivor_ids, symbols_for
from cellcache.sizes import BLOCK_SIZE
from cellcache_client import Client, DownloadError

VIDEO = random.Random(0).randbytes(3 * BLOCK_SIZE + 1234)
CELLS = ("a", "b", "c")


class Group:
    """`faults` maps a cell to what it does to an answer with packets."""

    def __init__(self, layout: str = "shared", video: bytes = VIDEO) -> None:
        self.layout, self.video, self.version = layout, video, "1"
        self.faults = {}
        self.asked = Counter()
        self.ranges = []

    async def __call__(self, request: httpx.Request) -> httpx.Response:
        cell, route, query = request.url.host, request.url.path, request.url.params
        self.asked[route] += 1
        if route == downloads.OBJECT_ROUTE:
            cells = [{"id": name, "url": f"http://{name}"} for name in CELLS]
            about = {"key": "/v", "version": self.version, "size": len(self.video), "cells": cells}
            return httpx.Response(200, json=about | {"headers": {"etag": f'"{self.version}"'}})
        if route == "/v":
            return self.plain(request)
        if query["version"] != self.version:
            return httpx.Response(412)
        fragment = self.packets(cell, route, query)
        if fragment is None:
            return httpx.Response(204)
        return httpx.Response(200, content=await self.faults.get(cell, unharmed)(fragment))

    def packets(self, cell: str, route: str, query) -> Fragment | None:
        block = self.video[int(query["block"]) * BLOCK_SIZE :][:BLOCK_SIZE]
        if route == downloads.MINT_ROUTE:
            code = Code(len(block), int(query["symbols"]), query["systematic"] == "1")
            ids = downloads.parse_ids(query["ids"], 2 * code.symbols)
        elif self.layout == "whole":
            return None
        else:
            code = Code(len(block), symbols_for(len(block)), self.layout == "pooled")
            shares = survivor_ids(code.symbols, 3, 1) if code.systematic else share_ids(code.symbols, 3, 1.2)
            ids = shares[CELLS.index(cell)][int(query["skip"]) :][: int(query["count"])]
        return Fragment(code, digest_of(block), ids, code.encode(block, ids))

    def plain(self, request: httpx.Request) -> httpx.Response:
        start, size = 0, len(self.video)
        if request.headers.get("if-range") == f'"{self.version}"':
            start = int(request.headers["range"].removeprefix("bytes=").rstrip("-"))
        self.ranges.append(start)
        headers = {"content-range": f"bytes {start}-{size - 1}/{size}"} if start else {}
        return httpx.Response(
            206 if start else 200, headers=headers, stream=httpx.ByteStream(self.video[start:])
        )


async def unharmed(fragment):
    return bytes(fragment)


async def dead(fragment):
    raise httpx.ConnectError("refused")


async def frozen(fragment):
    await asyncio.Event().wait()


async def corrupt(fragment):
    return bytes(fragment)[:100] + b"?!" + bytes(fragment)[102:]


async def truncated(fragment):
    return bytes(fragment)[:-1000]


async def foreign(fragment):
    return bytes(Fragment(fragment.code, bytes(16), fragment.ids, bytes(len(fragment.payloads))))


async def wrong_under_the_right_name(fragment):
    return bytes(Fragment(fragment.code, fragment.digest, fragment.ids, bytes(len(fragment.payloads))))


async def get(group, file, **options):
    async with Client(transport=httpx.MockTransport(group)) as client:
        return await client.download("http://a/v", file, **options)


@pytest.mark.parametrize("layout", ["shared", "pooled", "whole"])
@pytest.mark.parametrize("size", [0, 1, 5000, len(VIDEO)])
async def test_any_size_comes_under_any_layout(layout, size, tmp_path):
    done = await get(Group(layout, VIDEO[:size]), tmp_path / "v")
    assert (tmp_path / "v").read_bytes() == VIDEO[:size]
    assert (done.fallback, done.sha256) == (None, hashlib.sha256(VIDEO[:size]).hexdigest())


@pytest.mark.parametrize("layout", ["shared", "pooled", "whole"])
@pytest.mark.parametrize("fault", [dead, frozen, corrupt, truncated])
async def test_the_other_cells_make_up_for_a_bad_one(layout, fault, tmp_path):
    group = Group(layout)
    group.faults["b"] = fault
    done = await get(group, tmp_path / "v")
    assert (tmp_path / "v").read_bytes() == VIDEO
    assert (done.fallback, done.cells.keys()) == (None, {"a", "c"})


@pytest.mark.parametrize("layout", ["shared", "whole"])
@pytest.mark.parametrize("fault", [foreign, wrong_under_the_right_name])
async def test_well_formed_packets_of_other_bytes_never_reach_the_file(layout, fault, tmp_path):
    group = Group(layout)
    group.faults["b"] = fault
    await get(group, tmp_path / "v")
    assert (tmp_path / "v").read_bytes() == VIDEO


async def test_with_no_packets_left_a_plain_download_goes_on_from_there(tmp_path):
    async def dies_at_the_last_block(fragment):
        return bytes(fragment) if fragment.code.length == BLOCK_SIZE else await dead(fragment)

    group = Group()
    group.faults = dict.fromkeys(CELLS, dies_at_the_last_block)
    done = await get(group, tmp_path / "v")
    assert (tmp_path / "v").read_bytes() == VIDEO
    assert done.fallback
    assert group.ranges[0] > 0


async def test_two_versions_never_meet_in_a_file(tmp_path):
    group, second = Group("whole", VIDEO * 4), VIDEO[::-1]

    def change(written, size):
        if written:
            group.video, group.version = second, "2"

    done = await get(group, tmp_path / "v", progress=change)
    assert (tmp_path / "v").read_bytes() == second
    assert "changed" in done.fallback


async def test_a_wrong_digest_leaves_the_old_file_and_no_other(tmp_path):
    (tmp_path / "v").write_bytes(b"old")
    with pytest.raises(DownloadError, match="nothing was saved"):
        await get(Group("whole"), tmp_path / "v", sha256="0" * 64)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
