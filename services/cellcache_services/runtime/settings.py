"""The settings that all services share, and field types for the rest."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, FilePath, SecretStr, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from cellcache.http.route_settings import checked_url
from cellcache.sizes import parse_rate, parse_size

ENV_PREFIX = "CELLCACHE_"


def _as_bytes(value: Any) -> Any:
    return parse_size(value) if isinstance(value, str) else value


def _as_bytes_per_second(value: Any) -> Any:
    return parse_size(value.removesuffix("/s")) if isinstance(value, str) else value


def _as_link_rate(value: Any) -> Any:
    return parse_rate(value) if isinstance(value, str) else value


Size = Annotated[int, BeforeValidator(_as_bytes), Field(ge=0, lt=2**63)]
"""Bytes, written as `512MiB`, `20GB` or `4096`."""
Rate = Annotated[int, BeforeValidator(_as_bytes_per_second), Field(ge=0, lt=2**63)]
"""Bytes a second, written as a size with or without `/s`."""
LinkRate = Annotated[int, BeforeValidator(_as_link_rate), Field(gt=0, lt=2**50)]
"""Bytes a second, written as `10Mbit`, `1Gbit` or a size."""
BaseUrl = Annotated[str, AfterValidator(checked_url)]
"""An http or https URL, kept without its closing slash."""


class ServiceSettings(BaseSettings):
    """Each field is a flag of `cellcache serve`, and its description is the flag's help."""

    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_ignore_empty=True, enable_decoding=False, allow_inf_nan=False
    )

    host: str = Field(default="127.0.0.1", description="Address to listen on; 0.0.0.0 for all.")
    port: int = Field(default=8000, ge=0, le=65535, description="Port to listen on; 0 picks a free one.")
    token: SecretStr | None = Field(default=None, description="The secret that guards peer and admin routes.")
    token_file: Path | None = Field(default=None, description="A file that holds the token.")
    tls_cert: FilePath | None = Field(
        default=None, description="Serve HTTPS with this PEM certificate chain."
    )
    tls_key: FilePath | None = Field(default=None, description="The certificate's private key.")
    tls_ca: FilePath | None = Field(
        default=None, description="PEM certificates to trust, besides the system's, when calling others."
    )
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="The least severe messages to log."
    )
    lifeline: Path | None = Field(
        default=None, description="Stop once no process holds a lock on this file. `up` sets it."
    )

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.tls_key and not self.tls_cert:
            raise ValueError("--tls-key needs --tls-cert")
        return self

    def url(self, port: int | None = None) -> str:
        """How this machine reaches the service. Pass the bound port where `port` is 0."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        if ":" in host:
            host = f"[{host}]"
        return f"{'https' if self.tls_cert else 'http'}://{host}:{port or self.port}"
