"""Findings as a web page, as terminal tables, as JSON and as CSV.

Any string may come from a trace, so each form keeps it from acting as markup, a control code or a formula.
"""

from cellcache_loadgen.report.data import to_csv, to_json
from cellcache_loadgen.report.files import check_writable, save
from cellcache_loadgen.report.page import to_html
from cellcache_loadgen.report.terminal import print_findings

__all__ = ["check_writable", "print_findings", "save", "to_csv", "to_html", "to_json"]
