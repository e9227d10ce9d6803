"""Reads where cells stand. Latitude and longitude become metres east and north of the first site."""

import re
import unicodedata
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cellcache.planning import Site
from cellcache_loadgen.places.table import Layout, Table, open_table
from cellcache_loadgen.traces import ReadOptions

_LAYOUT = Layout(
    "sites",
    {
        "id": "cellid siteid id cell site name sitename",
        "latitude": "latitude lat latitudedeg",
        "longitude": "longitude lon lng long longitudedeg",
        "x": "x xm east eastm easting",
        "y": "y ym north northm northing",
        "range": "range rangem radius radiusm",
    },
    needed=[("latitude", "longitude"), ("x", "y")],
    numeric=("latitude", "longitude", "x", "y", "range"),
    in_order=False,
)
_EQUATOR_METRES = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.694_379_990_14e-3
"""Both of WGS 84."""


def read_sites(
    path: Path, capacity: int, usual_range: float | None, options: ReadOptions | None
) -> list[Site]:
    """Cells are named by the file's id column, or else `cell-1` and on."""
    with open_table(path, _LAYOUT, options) as table:
        if "latitude" in table and "longitude" in table:
            positions = to_metres(_column(table, "latitude", 90), _column(table, "longitude", 180))
        else:
            positions = np.column_stack([_column(table, "x", 1e9), _column(table, "y", 1e9)])
        ranges = table.numbers("range", 1e-3, 1e9)
        return [
            Site(id=name, capacity=capacity, position=tuple(position), range=own or usual_range)
            for name, position, own in zip(_ids(table), positions.tolist(), ranges, strict=True)
        ]


def to_metres(latitudes: NDArray[np.float64], longitudes: NDArray[np.float64]) -> NDArray[np.float64]:
    """East and north on the plane that touches the Earth at the first point, to the centimetre."""
    north, east = np.radians(latitudes), np.radians(longitudes - longitudes[0])
    normal = _EQUATOR_METRES / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(north) ** 2)
    outward = normal * np.cos(north) * np.cos(east)
    upward = normal * (1 - _ECCENTRICITY_SQUARED) * np.sin(north)
    y = np.cos(north[0]) * (upward - upward[0]) - np.sin(north[0]) * (outward - outward[0])
    return np.column_stack([normal * np.cos(north) * np.sin(east), y]).round(2)


def _column(table: Table, field: str, most: float) -> NDArray[np.float64]:
    numbers = table.numbers(field, -most, most)
    if None in numbers:
        raise table.error(numbers.index(None), f"the {field} is missing; give it, or remove the row")
    return np.array(numbers, dtype=float)


def _ids(table: Table) -> list[str]:
    if "id" not in table:
        return [f"cell-{row + 1}" for row in range(len(table.lines))]
    rows: dict[str, int] = {}
    for row, text in enumerate(table.texts("id", 63)):
        text = re.sub(r"^(\d+)\.0$", r"\1", text)  # as a spreadsheet or pandas writes a whole number
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))  # é becomes e
        name = re.sub(r"[^A-Za-z0-9._-]+", "-", text).strip("._-") or f"cell-{row + 1}"
        if rows.setdefault(name, row) != row:
            raise table.error(
                row, f"the id {name} is also on line {table.lines[rows[name]]}; give each its own"
            )
    return list(rows)
