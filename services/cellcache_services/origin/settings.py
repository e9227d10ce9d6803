"""The origin's settings."""

from pydantic import DirectoryPath, Field

from cellcache_services.runtime.settings import Rate, ServiceSettings


class OriginSettings(ServiceSettings):
    """What the origin serves, and how fast."""

    port: int = Field(default=8200, ge=0, le=65535, description="Port to listen on; 0 picks a free one.")
    media: DirectoryPath | None = Field(
        default=None, description="A folder to serve, beside the synthetic objects."
    )
    max_age: int = Field(
        default=3600,
        ge=0,
        description="Seconds for which a media file may be cached. Playlists get at most 1.",
    )
    rate_limit: Rate | None = Field(
        default=None, description="Bytes a second that the origin sends, over all its responses."
    )
    delay: float = Field(
        default=0, ge=0, le=600, description="Seconds that the origin waits before it answers."
    )
