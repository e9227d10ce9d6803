"""The certificates that a command trusts."""

import ssl
from pathlib import Path

from cellcache.errors import CellcacheError


def trusting(authorities: Path | None) -> ssl.SSLContext:
    """The system's certificates, and those of `--tls-ca`."""
    context = ssl.create_default_context()
    try:
        if authorities:
            context.load_verify_locations(authorities)
    except OSError as error:
        raise CellcacheError(f"--tls-ca {authorities} holds no readable PEM certificate") from error
    return context
