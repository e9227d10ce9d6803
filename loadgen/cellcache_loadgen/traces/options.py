"""What a user can say about a trace that its content does not."""

from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from cellcache.sizes import parse_size

Size = Annotated[int, BeforeValidator(lambda value: parse_size(value) if isinstance(value, str) else value)]
"""Bytes, which may be written with a unit."""


class ReadOptions(BaseModel):
    """The descriptions are the help of the commands that read traces."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format: str | None = Field(default=None, description="The trace's format, if detection gets it wrong.")
    log_format: str | None = Field(
        default=None, description="The log_format string of the nginx that wrote the log, in single quotes."
    )
    columns: str | None = Field(
        default=None,
        description="Which column is which, by name or number: object=clip,user=viewer,time=1.",
    )
    time_format: str | None = Field(
        default=None,
        description="dmy, mdy, ymd, s, ms, us, ns, excel, or a pattern such as '%d/%m/%Y %H:%M'.",
    )
    encoding: str | None = Field(default=None, description="The text encoding, such as cp1251 or shift_jis.")
    delimiter: str | None = Field(
        default=None, description="What separates fields: a character, tab or space."
    )
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    ignore_query: tuple[str, ...] = Field(
        default=(),
        description="Query parameters that are no part of an object's name, such as a signature; * for all.",
    )
    drop_query: bool = Field(
        default=False,
        description="The same as --ignore-query '*'.",
    )
    limit: int | None = Field(default=None, ge=1, description="Keep only the earliest N requests.")
