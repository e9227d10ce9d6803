"""The certificates that a replay trusts."""

import ssl
from functools import cache


@cache
def trusting(tls_ca: str | None) -> ssl.SSLContext:
    """Those of `--tls-ca`, else the system's, which are too slow to load for each client."""
    return ssl.create_default_context(cafile=tls_ca)
