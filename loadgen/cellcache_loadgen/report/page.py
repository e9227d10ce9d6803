"""Findings as one HTML file that needs no network."""

import re
from importlib.metadata import version

import jinja2
from markupsafe import Markup, escape

from cellcache_loadgen.findings import Findings, Headline
from cellcache_loadgen.report import charts, values

_MOST_HEADLINES = 6
_MOST_OPEN_ROWS = 16
_AMOUNT = re.compile(r"\d[\d.,]* (?:[kMGT]B|[kMG]?bit/s)")


def to_html(findings: Findings) -> str:
    """The whole page, with plotly.js inside it if it has charts."""
    from plotly.offline import get_plotlyjs  # Slow to import, and only a page needs it.

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"text": values.printable, "show": values.show, "unbroken": _unbroken}
    ratios = [Headline(name.replace("_", " "), ratio, "ratio") for name, ratio in findings.ratios.items()]
    if findings.answer:
        ratios = []
    return templates.get_template("page.html").render(
        findings=findings,
        headlines=findings.headlines or (ratios if len(ratios) <= _MOST_HEADLINES else []),
        figures=charts.figures(findings.all_charts),
        numeric_columns=values.numeric_columns,
        shown_rows=values.shown_rows,
        named_values=[] if findings.answer else values.named_values(findings),
        most_open_rows=_MOST_OPEN_ROWS,
        plotly=get_plotlyjs() if findings.all_charts else "",
        version=version("cellcache"),
    )


def _unbroken(text: str) -> Markup:
    """The text, escaped, with each amount in bold and on one line with its unit."""
    return Markup(_AMOUNT.sub(r"<b>\g<0></b>", str(escape(text))))
