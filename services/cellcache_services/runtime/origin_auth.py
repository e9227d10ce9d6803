"""What a request to an origin takes from the machine that sends it: a forward proxy, and a bucket's keys."""

import ipaddress
import os
from functools import lru_cache
from urllib.parse import urlsplit
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

from cellcache.http.forwarding import NotForwarded, OriginRequest
from cellcache.http.route_settings import RouteSettings


def proxy_for(url: str, settings: RouteSettings) -> str | None:
    """The route's proxy, else that of `http_proxy` or `https_proxy`, which `no_proxy` and loopback skip."""
    if settings.origin_proxy:
        return None if settings.origin_proxy == "none" else settings.origin_proxy
    parts = urlsplit(url)
    return _from_environment(parts.scheme, parts.hostname or "")


@lru_cache(maxsize=256)
def _from_environment(scheme: str, host: str) -> str | None:
    proxies = getproxies_environment()
    if scheme not in proxies or _is_loopback(host) or proxy_bypass_environment(host, proxies):
        return None
    return proxies[scheme] if "://" in proxies[scheme] else f"http://{proxies[scheme]}"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def signed(request: OriginRequest, settings: RouteSettings) -> OriginRequest:
    """The request with its SigV4 signature, if its route is a bucket. Raises `NotForwarded`.

    Keys come from the route or from two variables. botocore's own search, which ends at the instance
    metadata service, is never started: only its signer is used.
    """
    if not settings.s3_region or request.redirects:
        return request
    try:
        from botocore.auth import S3SigV4Auth
        from botocore.awsrequest import AWSRequest
        from botocore.credentials import Credentials
    except ModuleNotFoundError:
        raise NotForwarded("signing for a bucket needs botocore; install cellcache[s3]", 503) from None
    keys = [settings.s3_access_key, settings.s3_secret_key, None]
    if not settings.s3_access_key:
        keys = [
            os.environ.get(f"AWS_{name}") for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "SESSION_TOKEN")
        ]
    if not (keys[0] and keys[1]):
        raise NotForwarded("the bucket's keys are missing; pass --s3-access-key and --s3-secret-key", 503)
    # Only what no proxy on the way will change is signed.
    fixed = {
        name: value for name, value in request.headers.items() if name == "host" or name.startswith("x-amz-")
    }
    signing = AWSRequest(request.method, request.url, fixed)
    S3SigV4Auth(Credentials(*keys), "s3", settings.s3_region).add_auth(signing)
    added = {name.lower(): value for name, value in signing.headers.items()}
    return request._replace(headers=request.headers | added)
