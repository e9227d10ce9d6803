"""The pool's link and viewers, put together from the cells' reports, as operators see them."""

from cellcache.messages import HeldBack, TitleHeld
from cellcache.viewing.link import SharedLink
from cellcache_services.controller.views import HeldBackView, LinkView, RenditionView, TitleView, ViewersView

_LISTED = 50


def link_view(link: SharedLink, now: float) -> LinkView:
    use, capacity = link.use(now), link.capacity
    return LinkView(
        used_mbps=round(use.rate / 1e6, 2),
        spare_mbps=round(use.spare_rate / 1e6, 2),
        capacity_mbps=capacity.estimate and round(capacity.estimate / 1e6, 2),
        given_mbps=capacity.given and capacity.given / 1e6,
    )


def viewers_view(link: SharedLink, now: float, trusted: bool) -> ViewersView:
    reports = link.reports(now)
    held_back = [(cell, each) for cell, report in reports.items() for each in report.held_back][:_LISTED]
    by_title: dict[str, list[TitleHeld]] = {}
    for report in reports.values():
        for title in report.titles:
            by_title.setdefault(title.title, []).append(title)
    titles = sorted(map(_title_view, by_title.values()), key=lambda title: (-title.playbacks, title.title))
    return ViewersView(
        playbacks=sum(report.playbacks for report in reports.values()),
        playbacks_held_back=sum(report.playbacks_held_back for report in reports.values()),
        held_back=[_held_back_view(cell, each, trusted) for cell, each in held_back],
        titles=titles[:_LISTED],
    )


def _title_view(reports: list[TitleHeld]) -> TitleView:
    cached: dict[int, float | None] = {}
    for report in reports:
        for bitrate, share in report.cached:
            known = cached.get(bitrate)
            cached[bitrate] = known if share is None else round(max(share, known or 0), 3)
    return TitleView(
        title=reports[0].title,
        playbacks=sum(report.playbacks for report in reports),
        renditions=[
            RenditionView(kbps=bitrate // 1000, cached=cached[bitrate]) for bitrate in sorted(cached)
        ],
    )


def _held_back_view(cell: str, held: HeldBack, trusted: bool) -> HeldBackView:
    return HeldBackView(
        cell=cell,
        user=held.user if trusted else None,
        title=held.title,
        kbps=held.bitrate // 1000,
        best_kbps=held.best // 1000,
        reason=held.reason,
    )
