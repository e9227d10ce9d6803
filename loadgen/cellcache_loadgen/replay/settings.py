"""What a replay can be told."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from cellcache_loadgen.traces import DEFAULT_OBJECT_SIZE
from cellcache_loadgen.traces.options import Size

CLOSED_LOOP_CONCURRENCY = 16
OPEN_LOOP_CONCURRENCY = 512


class ReplaySettings(BaseModel):
    """The descriptions are the help of `cellcache replay`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    controller: str | None = Field(default=None, description="The controller's URL.")
    target: str | None = Field(default=None, description="The URL of any other cache, or of one cell.")
    ready_file: Path | None = Field(
        default=None,
        description="The ready file of `cellcache up`: gives the URLs, the token and the processes.",
    )
    token: str | None = Field(default=None, repr=False, description="Needed to plan from the training rows.")
    token_file: Path | None = Field(default=None, description="A file that holds the token.")
    origin: str | None = Field(default=None, description="A cellcache origin whose byte counter to read.")
    tls_ca: Path | None = Field(default=None, description="Certificates to trust, in place of the system's.")
    network: Literal["public", "peer"] = Field(
        default="public", description="Which of their URLs the cells are reached at; peer inside Compose."
    )
    header: dict[str, str] = Field(
        default={}, description="`Name: value`, sent with each request for content."
    )

    train: float = Field(
        default=0.5, description="The share of rows that trains the plan and warms the caches, uncounted."
    )
    top: int | None = Field(default=None, description="Keep only the N objects most asked for in training.")
    objects: Literal["auto", "synthetic", "paths"] = Field(
        default="auto", description="Ask for synthetic stand-ins, or for the trace's own paths."
    )
    object_size: Size = Field(
        default=DEFAULT_OBJECT_SIZE, ge=0, le=2**40, description="The size of objects if the trace has none."
    )

    concurrency: int | None = Field(
        default=None,
        ge=1,
        le=65_536,
        description=f"Requests in flight: {CLOSED_LOOP_CONCURRENCY} by default."
        f" With --rate or --speed it is a cap, by default {OPEN_LOOP_CONCURRENCY} a process.",
    )
    rate: float | None = Field(default=None, gt=0, description="Send this many requests a second.")
    speed: float | None = Field(
        default=None, gt=0, description="Send by the trace's times, this much faster."
    )
    processes: int = Field(default=1, ge=1, le=256, description="Processes that send.")
    duration: float | None = Field(default=None, gt=0, description="Stop after this many counted seconds.")
    timeout: float = Field(default=30, gt=0, description="Seconds without a byte before a request fails.")
    retries: int = Field(
        default=0, ge=0, le=10, description="Other cells to try when one fails, as a player would."
    )

    faults: list[str] = Field(
        default=[],
        description="kill, pause, partition or restart a service: kill:cell-3@30s, pause:origin@1m+10s.",
    )
    compose_project: str | None = Field(
        default=None, description="The Compose project for faults, if not the one with the controller's port."
    )

    max_errors: int | None = Field(
        default=None, ge=0, description="Fail above this many errors: 0, or with faults any but a wrong body."
    )
    max_gdr: float | None = Field(default=None, ge=0, le=1, description="Fail above this miss ratio, 0 to 1.")
    max_p99: float | None = Field(default=None, ge=0, description="Fail above this p99, in milliseconds.")
    min_rate: float | None = Field(default=None, ge=0, description="Fail below this many requests a second.")
