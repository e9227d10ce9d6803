"""Files that say where cells stand, and what is known of users: their types, ties and presence."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import BaseModel, ConfigDict, Field

from cellcache.errors import CellcacheError
from cellcache.planning import Site, Surroundings

if TYPE_CHECKING:
    from cellcache_loadgen.traces import ReadOptions

__all__ = ["SiteFile", "UserFiles"]

# The readers are imported when a file is named: they load polars, which a service can do without.


class SiteFile(BaseModel):
    """The descriptions are the help of the flags."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    sites: Path | None = Field(
        default=None, description="A table of cells: latitude and longitude, or x and y in metres."
    )
    range: float | None = Field(
        default=None, gt=0, description="Metres that a cell reaches, unless --sites gives its own range."
    )

    def read(self, cells: int | None, capacity: int, options: ReadOptions | None = None) -> list[Site]:
        """The file's first `cells` sites, or all of them. Without a file there are none."""
        if self.sites is None:
            if self.range is not None:
                raise CellcacheError("--range needs cells that have a place; add --sites FILE")
            return []
        from cellcache_loadgen.places.sites import read_sites

        sites = read_sites(self.sites, min(capacity, 2**62), self.range, options)
        if cells is not None and cells > len(sites):
            raise CellcacheError(
                f"--cells is {cells}, but {self.sites} has {len(sites)} sites; lower --cells"
            )
        return sites[:cells]


class UserFiles(BaseModel):
    """The descriptions are the help of the flags."""

    model_config = ConfigDict(frozen=True)

    types: Path | None = Field(default=None, description="context: a table of user, type.")
    ties: Path | None = Field(default=None, description="context: a table of user, other, weight (0 to 1).")
    presence: Path | None = Field(default=None, description="context: a table of time, user, cell.")

    def read(self, options: ReadOptions | None = None) -> Surroundings:
        """What the files that were named hold."""
        if not (self.types or self.ties or self.presence):
            return Surroundings()
        from cellcache_loadgen.places.users import read_presence, read_ties, read_types

        return Surroundings(
            types=read_types(self.types, options) if self.types else {},
            ties=read_ties(self.ties, options) if self.ties else (),
            presence=read_presence(self.presence, options) if self.presence else (),
        )
