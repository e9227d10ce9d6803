"""TLS for a service's own port, and for its calls to others."""

import ssl

from cellcache.errors import CellcacheError
from cellcache_services.runtime.settings import ServiceSettings


def client_context(settings: ServiceSettings) -> ssl.SSLContext:
    """Trusts the system's authorities and `tls_ca`. For httpx's `verify` and aiohttp's `ssl`."""
    context = ssl.create_default_context()
    if settings.tls_ca:
        try:
            context.load_verify_locations(settings.tls_ca)
        except OSError as error:
            raise CellcacheError(f"--tls-ca {settings.tls_ca} holds no readable PEM certificate") from error
    return context


def check_certificate(settings: ServiceSettings) -> None:
    """Fail in one line where the server would fail with a traceback."""
    if settings.tls_cert is None:
        return
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(settings.tls_cert, settings.tls_key, "")
    except OSError as error:
        raise CellcacheError(
            f"cannot serve TLS with {settings.tls_cert}: --tls-cert and --tls-key must be "
            "a readable PEM certificate and its unencrypted key"
        ) from error
