"""A self-signed certificate for servers on loopback."""

import subprocess
from pathlib import Path
from typing import NamedTuple

from cellcache_loadgen.benchmarks.peers.process import HOST
from cellcache_loadgen.findings import require_program


class Certificate(NamedTuple):
    """Two PEM files."""

    chain: Path
    key: Path


def self_signed(folder: Path) -> Certificate:
    """Make one in a folder."""
    made = Certificate(folder / "chain.pem", folder / "key.pem")
    request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={HOST}".split()
    files = ["-addext", f"subjectAltName=IP:{HOST}", "-out", str(made.chain), "-keyout", str(made.key)]
    subprocess.run([require_program("openssl"), *request, *files], check=True, capture_output=True)
    return made
