"""Filling a cell's directory and nginx's with very many small objects, faster than requests could."""

import hashlib
import os
import struct
import time
import zlib
from email.utils import formatdate
from pathlib import Path

import msgspec
from xxhash import xxh3_64_intdigest, xxh3_128_hexdigest

from cellcache import coding, synthetic
from cellcache.errors import CellcacheError
from cellcache.placement import block_id

SIZE = 1024
CELL_ID = "cell"
_PREAMBLE = struct.Struct("<4sHIQQ")
_NAMES = 16**24
"""A file's name has only the last 24 digits of a block's id."""


def path_of(number: int) -> str:
    """An object's path. All are of one length."""
    return synthetic.path_for(_name(number), SIZE)


def _name(number: int) -> str:
    return f"segment-{number:08}"


def write_pieces(state_dir: Path, count: int) -> None:
    """Write a state directory of format 1, which every release opens (see docs/formats.md)."""
    folder = state_dir / "pieces"
    folder.mkdir(parents=True)
    now = time.time()
    fields = [("cache-control", "max-age=31536000"), ("date", formatdate(now, usegmt=True))]
    whole = {"index": 0, "cells": [CELL_ID], "placed": now, "symbols": 1, "systematic": True, "ids": [0]}
    for number in range(count):
        key, body = path_of(number), synthetic.content(_name(number), SIZE)
        version = xxh3_128_hexdigest(body)
        head = {"key": key, "version": version, "size": SIZE, "requested": now, "received": now}
        head["fields"] = [*fields, ("etag", f'"{version}"')]
        manifest = msgspec.msgpack.encode({"head": head, "digest": coding.digest_of(body).hex(), **whole})
        preamble = _PREAMBLE.pack(b"CCPC", 1, len(manifest), *map(xxh3_64_intdigest, (manifest, body)))
        _write(f"{folder}/{block_id(key, 0) % _NAMES:024x}.home", preamble + manifest + body)


def clone_nginx_entry(cache: Path, count: int) -> None:
    """Given a cache with `levels=1:2` that holds object 0 alone, add the others in its likeness."""
    [sample] = (path.read_bytes() for path in cache.rglob("*") if path.is_file())
    header, _, rest = sample.partition(b"\nKEY: ")
    key, _, response = rest.partition(b"\n")
    before, checksum, after = header.partition(struct.pack("=I", zlib.crc32(key)))
    if not checksum:
        raise CellcacheError("this nginx writes cache files in a form that the benchmark does not know")
    for level in range(16**3):
        (cache / f"{level % 16:x}" / f"{level // 16:02x}").mkdir(parents=True, exist_ok=True)
    for number in range(1, count):
        own = key.replace(_name(0).encode(), _name(number).encode())
        name = hashlib.md5(own, usedforsecurity=False).hexdigest()
        parts = [before, struct.pack("=I", zlib.crc32(own)), after, b"\nKEY: ", own, b"\n", response[:-SIZE]]
        body = synthetic.content(_name(number), SIZE)
        _write(f"{cache}/{name[-1]}/{name[-3:-1]}/{name}", b"".join(parts) + body)


def leave_page_cache(folder: Path) -> None:
    """Have the contents of all files under a folder read from the disk next time, as after a reboot."""
    os.sync()
    for parent, _, names in os.walk(folder):
        for name in names:
            descriptor = os.open(f"{parent}/{name}", os.O_RDONLY)
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(descriptor)


def _write(path: str, content: bytes) -> None:
    with open(path, "wb", buffering=0) as file:
        file.write(content)
