"""TLS for a service's own port, and for its calls to others."""

import ssl
from pathlib import Path

from cellcache.errors import CellcacheError
from cellcache_services.runtime.settings import ServiceSettings


def trusting(authorities: Path | None) -> ssl.SSLContext:
    """The system's certificates, and those of `--tls-ca`."""
    context = ssl.create_default_context()
    if authorities:
        try:
            context.load_verify_locations(authorities)
        except OSError as error:
            raise CellcacheError(f"--tls-ca {authorities} holds no readable PEM certificate") from error
    return context


def client_context(settings: ServiceSettings) -> ssl.SSLContext:
    """What a service trusts. For httpx's `verify` and aiohttp's `ssl`."""
    return trusting(settings.tls_ca)


def server_context(settings: ServiceSettings) -> ssl.SSLContext | None:
    """What a service's port speaks, if it has a certificate. A bad one fails in one line."""
    if settings.tls_cert is None:
        return None
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(settings.tls_cert, settings.tls_key, "")
        return context
    except OSError as error:
        raise CellcacheError(
            f"cannot serve TLS with {settings.tls_cert}: --tls-cert and --tls-key must be "
            "a readable PEM certificate and its unencrypted key"
        ) from error
