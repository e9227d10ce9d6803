"""The dashboard: a static page that reads the controller's public API, and loads nothing from elsewhere."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

__all__ = ["router"]

_STATIC = Path(__file__).parent / "static"
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    # The player talks to cells, which may be anywhere. plotly.js writes style rules of its own.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; connect-src *; "
    "media-src *; img-src 'self' data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "max-age=60",
}


def _files() -> dict[str, Path]:
    """All that may be served, by name. plotly.js comes from its Python package, which is not imported."""
    files = {path.name: path for path in _STATIC.iterdir() if path.suffix in _MEDIA_TYPES}
    if (plotly := find_spec("plotly")) and plotly.origin:
        files["plotly.min.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return files


_FILES = _files()

router = APIRouter(include_in_schema=False)


@router.api_route("/", methods=["GET", "HEAD"])
async def page() -> FileResponse:
    return await file("index.html")


@router.get("/dashboard/{name}")
async def file(name: str) -> FileResponse:
    if name not in _FILES:
        raise HTTPException(404, "the dashboard has no such file")
    return FileResponse(_FILES[name], media_type=_MEDIA_TYPES[_FILES[name].suffix], headers=_HEADERS)
