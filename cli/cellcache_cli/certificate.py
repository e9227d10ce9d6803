"""Finds the name under which the services of `up` can verify one another's certificate."""

import socket
import ssl
from contextlib import suppress
from urllib.parse import urlsplit

from cellcache.errors import CellcacheError
from cellcache_services.runtime.settings import ServiceSettings
from cellcache_services.runtime.tls import client_context, server_context

_NAME_MISMATCHES = (62, 64)  # OpenSSL's X509_V_ERR_HOSTNAME_MISMATCH and X509_V_ERR_IP_ADDRESS_MISMATCH
_HANDSHAKE_ROUNDS = 3


def internal_host(common: ServiceSettings, public_host: str | None) -> str | None:
    """None if the services can call the address that they listen on; else `public_host`.

    A public authority certifies no loopback address. If neither would verify, this says why.
    """
    server = server_context(common)
    if server is None:
        return None
    client, address = client_context(common), urlsplit(common.url()).hostname or common.host
    fault = _verify(server, client, address)
    if fault is None:
        return None
    if public_host and fault.verify_code in _NAME_MISMATCHES:
        fault = _verify(server, client, public_host)
        if fault is None:
            _require_local(public_host, address, any_address=address != common.host)
            return public_host
    if fault.verify_code in _NAME_MISMATCHES:
        raise CellcacheError(
            f"the certificate {common.tls_cert} is not for {public_host or address}; "
            "pass a name that it has as --public-host"
        )
    raise CellcacheError(
        f"the services would not trust {common.tls_cert}: {fault.verify_message}; "
        "it needs to be a current, full chain, and a private authority needs --tls-ca"
    )


def _verify(server: ssl.SSLContext, client: ssl.SSLContext, host: str) -> ssl.SSLCertVerificationError | None:
    """Run a handshake in memory, and return the client's objection if it has one."""
    to_client, to_server = ssl.MemoryBIO(), ssl.MemoryBIO()
    try:
        caller = client.wrap_bio(to_client, to_server, server_hostname=host)
    except ValueError:
        raise CellcacheError(f"{host!r} is not a host name; write one like video.example.com") from None
    for end in (caller, server.wrap_bio(to_server, to_client, server_side=True)) * _HANDSHAKE_ROUNDS:
        try:
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
        except ssl.SSLCertVerificationError as fault:
            return fault
    return None


def _require_local(name: str, address: str, any_address: bool) -> None:
    """Refuse a name that does not lead to where the services listen: the token is sent there."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with suppress(OSError):
        listening = {found[4][0] for found in socket.getaddrinfo(address, 0, family)}
        for *_, place in socket.getaddrinfo(name, 0, family, socket.SOCK_STREAM):
            with suppress(OSError), socket.socket(family) as probe:
                probe.bind(place)
                if any_address or place[0] in listening:
                    return
    raise CellcacheError(
        f"the services must call one another as {name}, the certificate's name, which does not lead to "
        f"where they listen; add `{address} {name}` to /etc/hosts"
    )
