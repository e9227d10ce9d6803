"""Charts as plotly figures: the plain dictionaries that plotly.js draws."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

from cellcache_loadgen.findings import Chart, Series, Unit
from cellcache_loadgen.report.values import jsonable, printable, show

# The first six are Okabe and Ito's, which colour-blind readers can tell apart.
PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9"),
    *("#7f7f7f", "#7c5cd6", "#a6761d", "#8ab000"),
)
_GRID = "rgba(128, 128, 128, 0.2)"
_MOST_MARKERS = 25
_MOST_TICKS = 10
_SCALES = {
    **{unit: 1024.0**power for power, unit in enumerate(("B", "KiB", "MiB", "GiB", "TiB"))},
    **{unit: 1000.0**power for power, unit in enumerate(("bytes", "kB", "MB", "GB", "TB"))},
    **{unit: 1000.0**power / 8 for power, unit in enumerate(("bit/s", "kbit/s", "Mbit/s", "Gbit/s"))},
}


def figures(charts: Iterable[Chart]) -> list[dict[str, Any]]:
    """The figures of one page. A name keeps its colour, unless that is taken in the same chart."""
    colours: dict[str, str] = {}
    drawn = []
    for chart in charts:
        here: dict[str, str] = {}
        for name in sorted((series.name for series in chart.series), key=lambda name: name not in colours):
            usual = colours.setdefault(name, PALETTE[len(colours) % len(PALETTE)])
            free = [colour for colour in (usual, *PALETTE) if colour not in here.values()]
            here.setdefault(name, free[0] if free else usual)
        drawn.append(_figure(chart, here))
    return drawn


def _label(text: str) -> str:
    """plotly reads a subset of HTML in every label."""
    return html.escape(printable(text), quote=False)


def _figure(chart: Chart, colours: dict[str, str]) -> dict[str, Any]:
    xs = [x for series in chart.series for x in jsonable(series.x)]
    ys = [y for series in chart.series for y in jsonable(series.y)]
    x_axis, x_scale = _axis(chart.x_label, chart.x_unit, chart.log_x, xs)
    y_axis, y_scale = _axis(chart.y_label, chart.y_unit, chart.log_y, ys)
    if chart.kind == "bars":
        x_axis["showgrid"] = False
    if chart.kind != "points":
        y_axis["rangemode"] = "tozero"
        if x_axis["type"] != "category" and len(ticks := set(xs) - {None}) <= _MOST_TICKS:
            x_axis |= _own_ticks(sorted(ticks), chart, x_scale)
    traces = [_trace(chart, series, colours[series.name], x_scale, y_scale) for series in chart.series]
    layout = {
        "xaxis": x_axis,
        "yaxis": y_axis,
        "shapes": [_mark(x / x_scale, label, index) for index, (x, label) in enumerate(sorted(chart.marks))],
        "showlegend": False,  # The page has its own, which wraps as text does.
        "margin": {"l": 8, "r": 12, "t": 12, "b": 8},
        "paper_bgcolor": "rgba(0, 0, 0, 0)",
        "plot_bgcolor": "rgba(0, 0, 0, 0)",
        "dragmode": False,
    }
    return {"data": traces, "layout": layout}


def _axis(label: str, unit: Unit, log: bool, values: Sequence[Any]) -> tuple[dict[str, Any], float]:
    """An axis, and what to divide its values by."""
    named = any(isinstance(value, str) for value in values)
    axis: dict[str, Any] = {
        "title": {"text": _label(label), "standoff": 10},
        "type": "category" if named else "log" if log else "linear",
        "automargin": True,
        "ticklabelstandoff": 4,
        "gridcolor": _GRID,
        "zerolinecolor": _GRID,
        "minorloglabels": "complete",
    }
    if named or not unit:
        return axis, 1
    if unit == "share":
        return axis | {"tickformat": ".1~%"}, 1
    if unit == "ratio":
        return axis | {"ticksuffix": "×"}, 1
    if unit == "time":
        return axis | {"type": "date"}, 0.001  # plotly takes milliseconds
    suffix = show(max((abs(value) for value in values if value), default=0), unit).split()[1]
    return axis | {"ticksuffix": f" {suffix}"}, _SCALES[suffix]


def _own_ticks(ticks: list[float], chart: Chart, scale: float) -> dict[str, Any]:
    """Tick the measured values themselves, on the axes where plotly's own choice reads badly."""
    if not chart.log_x and chart.kind != "bars":
        return {}
    texts = [show(tick, chart.x_unit).replace(".0 ", " ") for tick in ticks]
    return {"tickvals": [tick / scale for tick in ticks], "ticktext": texts, "ticksuffix": ""}


def _scaled(values: Any, scale: float) -> list[Any]:
    return [
        _label(value) if isinstance(value, str) else value if value is None else value / scale
        for value in jsonable(values)
    ]


def _trace(chart: Chart, series: Series, colour: str, x_scale: float, y_scale: float) -> dict[str, Any]:
    points = zip(jsonable(series.x), jsonable(series.y), strict=True)
    trace: dict[str, Any] = {
        "name": _label(series.name),
        "x": _scaled(series.x, x_scale),
        "y": _scaled(series.y, y_scale),
        "hovertext": [
            f"{_label(series.name)}<br>{_label(show(x, chart.x_unit))}: {show(y, chart.y_unit)}"
            for x, y in points
        ],
        "hoverinfo": "text",
        "marker": {"color": colour},
    }
    if series.error is not None:
        trace["error_y"] = {"array": _scaled(series.error, y_scale), "thickness": 1, "width": 3}
    if chart.kind == "bars":
        trace["marker"]["pattern"] = {"shape": "/" if series.dashed else ""}
        return trace | {"type": "bar"}
    if chart.kind == "points":
        return trace | {"type": "scatter", "mode": "markers"}
    marked = len(series.x) == 1 or (len(series.x) <= _MOST_MARKERS and not series.dashed)
    line = {"color": colour, "width": 2, "dash": "dash" if series.dashed else "solid"}
    return trace | {"type": "scatter", "mode": "lines+markers" if marked else "lines", "line": line}


def _mark(x: float, label: str, index: int) -> dict[str, Any]:
    """Each mark ends a line of text below the last, so that the labels of close ones do not meet."""
    return {
        "type": "line",
        "x0": x,
        "x1": x,
        "yref": "paper",
        "y0": 0,
        "y1": 1 - 0.08 * (index % 6),
        "line": {"color": "#888", "width": 1, "dash": "dot"},
        "label": {
            "text": _label(label),
            "textposition": "end",
            "textangle": 0,
            "xanchor": "left",
            "yanchor": "top",
        },
    }
