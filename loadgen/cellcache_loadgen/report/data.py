"""Findings for other programs: JSON and CSV, with bare numbers."""

import csv
import io
from dataclasses import asdict
from typing import Any

from cellcache_loadgen.findings import Findings, Table, Value
from cellcache_loadgen.report.values import jsonable, printable

_FORMULA_SIGNS = ("=", "+", "-", "@")


def to_json(findings: Findings) -> dict[str, Any]:
    """One JSON object. A table's rows become objects, keyed by column."""
    answer = findings.answer
    parts = ("verdict", "reasons", "warnings", "assumptions")
    return jsonable(
        {
            "title": findings.title,
            "summary": findings.summary,
            **{part: getattr(answer, part) for part in parts if answer},
            "ratios": findings.ratios,
            "figures": findings.figures,
            "tables": [_table_json(table) for table in findings.all_tables],
            "charts": [asdict(chart) for chart in findings.all_charts],
            "notes": findings.notes,
            "left_out": findings.left_out,
        }
    )


def _table_json(table: Table) -> dict[str, Any]:
    names = [column.name for column in table.head]
    rows = [dict(zip(names, row, strict=True)) for row in table.rows]
    return {"title": table.title, "rows": rows, "note": table.note}


def to_csv(*tables: Table) -> str:
    """One sheet. Several tables share it under all their columns, told apart by a first column, `table`."""
    names = list(dict.fromkeys(column.name for table in tables for column in table.head))
    titled = len(tables) > 1
    sheet = io.StringIO()
    writer = csv.writer(sheet)
    writer.writerow([_field(name) for name in ["table"] * titled + names])
    for table in tables:
        for row in table.rows:
            values = dict(zip((column.name for column in table.head), row, strict=True))
            writer.writerow([_field(value) for value in [table.title] * titled + [*map(values.get, names)]])
    return sheet.getvalue()


def _field(value: Value) -> Value:
    """A spreadsheet would run text that opens like a formula; a leading quote keeps it text."""
    value = jsonable(value)
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_SIGNS) else text
