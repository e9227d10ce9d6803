"""Errors as problem documents (RFC 9457)."""

import json
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from cellcache.errors import CellcacheError

MEDIA_TYPE = "application/problem+json"
_FAULTS_NAMED = 5

DOCUMENTED: dict[int | str, dict[str, Any]] = {
    "default": {
        "description": "A problem document (RFC 9457).",
        "content": {
            MEDIA_TYPE: {
                "schema": {
                    "type": "object",
                    "required": ["title", "status", "detail"],
                    "properties": {
                        "title": {"type": "string"},
                        "status": {"type": "integer"},
                        "detail": {"type": "string"},
                    },
                }
            }
        },
    }
}
"""The error response of every route, for OpenAPI."""


def problem_body(status: int, detail: str) -> bytes:
    """The document alone, for code that writes its own response."""
    title = next((known.phrase for known in HTTPStatus if known == status), "Error")
    return json.dumps({"type": "about:blank", "title": title, "status": status, "detail": detail}).encode()


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    """The document as a response, which is an ASGI app too."""
    headers = {"Cache-Control": "no-store", **(headers or {})}
    return Response(problem_body(status, detail), status, headers, MEDIA_TYPE)


def answer_with_problems(app: FastAPI) -> None:
    """Make every error of the app a problem document. A `CellcacheError` is the caller's fault: 422."""

    @app.exception_handler(HTTPException)
    async def refused(_: Request, error: HTTPException) -> Response:
        return problem(error.status_code, str(error.detail), error.headers)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        faults = error.errors()[:_FAULTS_NAMED]
        return problem(422, "; ".join(f"{'.'.join(map(str, f['loc']))[:200]}: {f['msg']}" for f in faults))

    @app.exception_handler(CellcacheError)
    async def unusable(_: Request, error: CellcacheError) -> Response:
        return problem(422, str(error))

    @app.exception_handler(Exception)
    async def failed(_: Request, error: Exception) -> Response:
        return problem(500, "the service failed; its log has the cause")
