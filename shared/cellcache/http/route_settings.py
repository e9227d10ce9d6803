"""The settings of a route. As flags they are the default route; each `[[route]]` table has them too."""

import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from cellcache.http.fields import CONTROL_CHARACTER

_HOST = re.compile(r"[a-z0-9_](?:[a-z0-9_.-]{0,251}[a-z0-9])?|\[[0-9a-f:.]+\]")
_FIELD_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_FRAMING = frozenset({"connection", "content-length", "content-range", "transfer-encoding"})


def checked_url(url: str) -> str:
    """An http or https URL, without its closing slash."""
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or any(character.isspace() for character in url):
        raise ValueError(f"{without_password(url)!r} is not an HTTP URL; write one like http://host:8000")
    return url.rstrip("/")


def without_password(url: str) -> str:
    """A URL without its user and password, fit to show."""
    return re.sub(r"(?<=://)[^/]*@", "", url, count=1)


def checked_host(host: str) -> str:
    """A host's name or address, in lower case."""
    if not _HOST.fullmatch(name := host.lower().removesuffix(".")):
        raise ValueError(
            f"{host!r} is not a host; write one like cdn.example.com, with no scheme, port or path"
        )
    return name


def _as_list(value: Any) -> Any:
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


def _as_fields(value: Any) -> Any:
    return dict(pair.partition("=")[::2] for pair in _as_list(value)) if isinstance(value, str) else value


Listed = BeforeValidator(_as_list)
"""Lets a list be written as one text with commas."""
Url = Annotated[str, AfterValidator(checked_url)]
Headers = Annotated[dict[str, str], BeforeValidator(_as_fields)]


class RouteSettings(BaseModel):
    """Each field is a flag of `up`, `serve controller` and `serve cell`, and a key of `[[route]]`."""

    model_config = ConfigDict(allow_inf_nan=False)

    origin: Url | None = Field(
        default=None,
        max_length=512,
        description="The origin's URL. It may have a user and password, and a base path.",
    )
    origin_host: str | None = Field(
        default=None, pattern=r"^[!-~]*$", description="The Host header and TLS name for the origin."
    )
    origin_headers: Headers = Field(default={}, description="More headers to send to the origin.")
    origin_proxy: str | None = Field(
        default=None,
        description="A forward proxy's URL, or none. Default: the cell's http_proxy or https_proxy.",
    )
    follow_redirects: Annotated[tuple[str, ...], Listed] = Field(
        default=(),
        description="Hosts to follow the origin's redirects to; *.example.com names its subdomains.",
    )
    s3_region: str | None = Field(
        default=None,
        pattern=r"^[\w-]+$",
        description="Sign requests with SigV4, for a bucket in this region.",
    )
    s3_access_key: str | None = Field(
        default=None, description="The bucket's access key id. Default: the cell's AWS_ACCESS_KEY_ID."
    )
    s3_secret_key: str | None = Field(
        default=None, repr=False, description="Its secret. Default: the cell's AWS_SECRET_ACCESS_KEY."
    )

    ignore_query: Annotated[tuple[str, ...], Listed] = Field(
        default=(), description="Query parameters to leave out of an object's key; * for all."
    )
    ignore_cookies: bool = Field(
        default=False, description="Store responses that set a cookie. The cookie is never stored."
    )
    ignore_no_cache: bool = Field(
        default=False, description="Ignore a viewer's no-cache, no-store, max-age and min-fresh."
    )
    immutable: bool = Field(
        default=False,
        description="Media never changes under its URL: ignore its validators and lifetime.",
    )
    default_lifetime: float | None = Field(
        default=None, ge=0, description="Seconds of freshness where the origin states none. Default: a guess."
    )
    playlist_lifetime: float | None = Field(
        default=None, ge=0, description="Seconds of freshness for playlists, whatever the origin states."
    )
    stale_if_error: float = Field(
        default=0, ge=0, description="Seconds past its lifetime that an object is served in place of a 5xx."
    )
    serve_stale: bool = Field(
        default=True,
        description="Serve stale objects while the origin is unreachable, unless it forbade that.",
    )
    response_headers: Headers = Field(
        default={}, description="Headers to set on responses to viewers. An empty value removes one."
    )

    check_access: bool = Field(
        default=False,
        description="Serve a stored object only to viewers whose credentials the origin accepts.",
    )
    access_lifetime: float = Field(
        default=10, ge=0, le=86_400, description="Seconds for which the origin's acceptance is remembered."
    )
    access_scope: Literal["object", "title"] = Field(
        default="object", description="What one acceptance covers: that object, or its whole title."
    )
    access_offline: Literal["refuse", "allow"] = Field(
        default="refuse", description="What a viewer gets when access cannot be checked: the origin is away."
    )

    @field_validator("origin")
    @classmethod
    def _origin_has_no_query(cls, url: str | None) -> str | None:
        if url and ("?" in url or "#" in url or not url.isascii()):
            raise ValueError("an origin's URL must be ASCII, and end before any ? or #")
        return url

    @field_validator("origin_proxy")
    @classmethod
    def _proxy_is_a_url(cls, url: str | None) -> str | None:
        return url if url in (None, "none") else checked_url(str(url))

    @field_validator("follow_redirects")
    @classmethod
    def _redirects_name_hosts(cls, hosts: tuple[str, ...]) -> tuple[str, ...]:
        return tuple("*." * host.startswith("*.") + checked_host(host.removeprefix("*.")) for host in hosts)

    @field_validator("origin_headers", "response_headers")
    @classmethod
    def _headers_can_be_sent(cls, headers: dict[str, str]) -> dict[str, str]:
        for name, value in headers.items():
            if not _FIELD_NAME.fullmatch(name) or name.lower() in _FRAMING:
                raise ValueError(f"{name!r} is not a header that can be set")
            if CONTROL_CHARACTER.search(value):
                raise ValueError(f"the value of {name} has a line break or another control character")
        return headers

    @model_validator(mode="after")
    def _signing_is_complete(self) -> Self:
        if bool(self.s3_access_key) != bool(self.s3_secret_key):
            raise ValueError("s3_access_key and s3_secret_key go together; give both or neither")
        if self.s3_access_key and not self.s3_region:
            raise ValueError("s3_access_key needs s3_region, such as us-east-1")
        if self.s3_region and self.check_access:
            raise ValueError(
                "check_access cannot go with s3_region: the bucket would check the cell's signature, "
                "not the viewer's; give viewers presigned URLs and leave out s3_region"
            )
        return self

    def given_route(self) -> dict[str, Any]:
        """The route's settings that were given and not left to their defaults, as JSON."""
        return self.model_dump(mode="json", include=self.model_fields_set & set(RouteSettings.model_fields))


DEFAULTS = RouteSettings()
