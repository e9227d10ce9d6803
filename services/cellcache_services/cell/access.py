"""`--check-access`: a viewer gets what others' requests fetched only once the origin has accepted its own."""

import time
from contextlib import suppress

from cellcache.http.access import Grants, Verdict, check_headers, grant_id, grant_seconds, verdict
from cellcache.http.heads import Bypass, Head
from cellcache.http.route_settings import RouteSettings
from cellcache_services.cell.backhaul.opening import Unstored
from cellcache_services.cell.backhaul.upstream import OriginFault, Upstream
from cellcache_services.cell.metrics import Metrics
from cellcache_services.cell.protocol import CacheStatus, Failed, Forward, Want


class AccessChecks:
    def __init__(self, upstream: Upstream, metrics: Metrics) -> None:
        self._upstream = upstream
        self._metrics = metrics
        self._grants = Grants()

    async def check(
        self, want: Want, head: Head, opened: CacheStatus, settings: RouteSettings
    ) -> Unstored | Bypass | Failed | None:
        """None if the viewer may have this version. Otherwise the origin's refusal, or why to ask the origin.

        `opened` tells whether it was this viewer's own request that fetched or confirmed the version.
        """
        grant = grant_id(want.target, want.headers, head.version, settings)
        if self._grants.holds(grant, time.monotonic()):
            return None
        # A 304 to a date proves nothing: an older trailer in the place of a refusal gets one too.
        confirmed = opened.status == 304 and "etag" in head.headers
        if opened.collapsed or not (opened.fetched or confirmed):
            try:
                if refusal := await self._ask(want, head, settings.access_offline == "allow"):
                    self._metrics.access_refusals += 1
                    return refusal
            except OriginFault as fault:
                if settings.access_offline == "allow":
                    return None
                return Failed(fault.status, f"access cannot be checked: {fault}")
        self._grants.add(
            grant, time.monotonic() + grant_seconds(want.target, settings, self._upstream.clock.now())
        )
        return None

    async def _ask(self, want: Want, head: Head, lenient: bool) -> Unstored | Bypass | None:
        """Raises `OriginFault`."""
        self._metrics.access_checks += 1
        headers = check_headers(want.headers, head)
        response = await self._upstream.ask("GET", want.target, headers, has_fallback=lenient)
        said = verdict(response.status, response.headers, head)
        if said is Verdict.REFUSED or (said is Verdict.UNKNOWN and not lenient):
            return Unstored(
                response, CacheStatus(Forward.BYPASS, response.status, True, bypass=Bypass.ACCESS)
            )
        try:
            if response.length == 1:  # so that the connection can be used again
                with suppress(OriginFault):
                    await response.read()
        finally:
            response.close()
        if said is Verdict.UNKNOWN:
            raise OriginFault(f"the origin answered {response.status}")
        return None if said is Verdict.ACCEPTED else Bypass.ACCESS
