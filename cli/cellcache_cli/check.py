"""`cellcache check`: what a cell would cache of a file or a stream, and the route that caches more."""

from json import dumps
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

import typer

from cellcache.errors import CellcacheError
from cellcache.http.diagnosis import Observed, Outlook, Remedies, outlook
from cellcache.http.freshness import FOREVER
from cellcache.http.route_settings import RouteSettings, checked_url, without_password
from cellcache.sizes import format_size
from cellcache_cli.flags import Flags, Given, build
from cellcache_cli.options import Json
from cellcache_cli.output import print_json, print_table, printable
from cellcache_cli.sampling import Sampler
from cellcache_services.runtime.tls import trusting

_SECRETS = ("origin_headers", "origin_proxy", "s3_access_key", "s3_secret_key")

RouteFlags = Annotated[Given, Flags(RouteSettings, without=("origin", "response_headers"))]


def command(
    url: Annotated[str, typer.Argument(metavar="URL", help="A file or a playlist, at its origin.")],
    route: RouteFlags,
    header: Annotated[
        list[str] | None,
        typer.Option("--header", "-H", metavar="NAME:VALUE", help="A header that viewers send."),
    ] = None,
    tls_ca: Annotated[
        Path | None,
        typer.Option(exists=True, dir_okay=False, metavar="PATH", help="PEM certificates to trust."),
    ] = None,
    json: Json = False,
) -> int:
    """Try an origin: say what would be cached and for how long, and print a route that mends the rest.

    It asks the origin itself, and needs no running pool. Give a route's settings as flags to try them.
    """
    try:
        parts = urlsplit(checked_url(url) and url)
    except ValueError as error:
        raise CellcacheError(str(error)) from None
    settings = build(RouteSettings, route | {"origin": f"{parts.scheme}://{parts.netloc}"})
    sampler = Sampler(settings, dict(map(_header, header or [])), trusting(tls_ca))
    sampler.walk(parts._replace(netloc=parts.netloc.rpartition("@")[2], path=parts.path or "/").geturl())
    remedies = Remedies(settings)
    for problem in sampler.problems:
        remedies.note(problem)
    for seen in sampler.observed:
        remedies.weigh(seen)
    table = _route(parts.path, remedies) if remedies.changes else None
    if json:
        objects = [_described(seen, settings, remedies.settings) for seen in sampler.observed]
        print_json({"objects": objects, "route": table, "reasons": remedies.reasons, "notes": remedies.notes})
    else:
        _print(sampler.observed, settings, remedies, table)
    return 0 if all(seen.first.status < 400 for seen in sampler.observed) else 1


def _header(line: str) -> tuple[str, str]:
    name, colon, value = line.partition(":")
    if not colon or not name.strip():
        raise CellcacheError("--header takes NAME:VALUE, such as 'Cookie: session=1'")
    return name.strip(), value.strip()


def _route(path: str, remedies: Remedies) -> dict[str, Any]:
    """For the URL's first folder. Secrets that were given as flags are not printed."""
    given = {name: value for name, value in remedies.settings.given_route().items() if name not in _SECRETS}
    place = {"prefix": path[: path.find("/", 1) + 1] or "/", "origin": without_password(given.pop("origin"))}
    return place | given


def _described(seen: Observed, given: RouteSettings, mended: RouteSettings) -> dict[str, Any]:
    def fate(expected: Outlook) -> dict[str, Any]:
        return {
            "stored": expected.not_stored is None,
            "reason": expected.not_stored,
            "lifetime": None if expected.lifetime == FOREVER else expected.lifetime,
            "guessed": expected.guessed,
            "plays_offline": expected.plays_offline,
        }

    about = {"url": seen.url, "status": seen.first.status, "size": seen.first.size, "live": seen.live}
    return about | fate(outlook(seen, given)) | {"with_route": fate(outlook(seen, mended))}


def _print(
    observed: list[Observed], given: RouteSettings, remedies: Remedies, table: dict[str, Any] | None
) -> None:
    choices = [given, remedies.settings] if table else [given]
    rows = [
        [
            seen.target.partition("?")[0],
            *(_in_words(seen, outlook(seen, settings)) for settings in choices),
            "?" if seen.first.size is None else format_size(seen.first.size),
            seen.first.status,
        ]
        for seen in observed
    ]
    columns = ["Object", *["As it is", "With the route"][: len(choices)], "Size", "Status"]
    print_table(columns, rows, text_columns=1 + len(choices))
    print()
    for note in remedies.notes:
        print(printable(note))
    if table is None:
        return print("No setting would cache more.")
    print("Add this to the file that --config names:\n\n[[route]]")
    for name, value in table.items():
        if name in remedies.reasons:
            print(printable(f"# {remedies.reasons[name]}"))
        print(f"{name} = {dumps(value)}")


def _in_words(seen: Observed, expected: Outlook) -> str:
    if expected.not_stored:
        redirect = seen.first.redirects and expected.not_stored == "status"
        return f"not cached: {'redirect' if redirect else expected.not_stored}"
    if expected.lifetime == FOREVER:
        return "cached until evicted"
    if expected.lifetime == 0:
        return "cached, revalidated at each use"
    return f"cached for {expected.lifetime:,.0f} s" + " (a guess)" * expected.guessed
