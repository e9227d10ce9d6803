"""Refusing, at start, a machine on which a service would fail later."""

import platform
from importlib.util import find_spec

from cellcache.errors import CellcacheError


def check_platform() -> None:
    """Check for llvmlite, which is otherwise loaded only when a block is first coded, perhaps days later."""
    if find_spec("llvmlite") is None:
        raise CellcacheError(
            f"llvmlite is not installed on this {platform.system()} {platform.machine()}. It is built for "
            "64-bit Linux and Apple silicon, but not for 32-bit ARM or Intel Macs: there, use a 64-bit "
            "system or a Linux container. Elsewhere, run `pip install llvmlite`"
        )
