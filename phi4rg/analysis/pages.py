"""A summary as HTML, which is how a run shows itself in Jupyter."""

from collections.abc import Sequence
from html import escape
from typing import Any

from phi4rg.analysis import tables
from phi4rg.analysis.precision import precision_line
from phi4rg.analysis.reports import report
from phi4rg.analysis.verdict_text import check_lines, note_lines, verdict_lines
from phi4rg.records import Summary

VERDICT_STYLE = "font-weight: bold; "
WARNING_STYLE = VERDICT_STYLE + "color: #c62828"  # red


def _element(tag: str, text: Any, style: str = "") -> str:
    """Return an HTML element that holds this text."""
    attributes = f' style="{style}"' if style else ""
    return f"<{tag}{attributes}>{escape(str(text))}</{tag}>"


def _table(rows: Sequence[Sequence[Any]]) -> str:
    """Return an HTML table whose header is the first row, or nothing if there are no rows."""
    if not rows:
        return ""
    html_rows = []
    for index, row in enumerate(rows):
        tag = "th" if index == 0 else "td"
        cells = "".join(_element(tag, cell) for cell in row)
        html_rows.append(f"<tr>{cells}</tr>")
    return f"<table>{''.join(html_rows)}</table>"


def _verdict(summary: Summary) -> str:
    """Show the verdict and the warnings."""
    style = WARNING_STYLE if summary["warnings"] else VERDICT_STYLE
    return "".join(_element("p", line, style) for line in verdict_lines(summary))


def _folded_details(summary: Summary) -> str:
    """Fold away how the levels were made, the notes, and the checks that did not fail."""
    lines = [*note_lines(summary, routine=True), *check_lines(summary)]
    items = "".join(_element("li", line) for line in lines)
    making = _table(tables.making_rows(summary))
    return f"<details><summary>Notes and checks</summary>{making}<ul>{items}</ul></details>"


def page(summary: Summary) -> str:
    """Return a summary's verdict and tables as HTML."""
    if summary["stage"] == "export":
        return _element("p", report(summary))
    remarks = [tables.mass_remark(summary), tables.critical_point_line(summary)]
    if "precision" in summary:
        remarks.append(precision_line(summary["precision"], summary["levels"][-1]["n"]))
    if "sweep" in summary:
        remarks.extend(tables.sweep_lines(summary["sweep"]))
    parts = [
        _verdict(summary),
        _element("p", tables.heading(summary)),
        _table(tables.level_rows(summary)),
        _table(tables.further_rows(summary)),
        _table(tables.free_energy_rows(summary["sweep"]) if "sweep" in summary else []),
        *(_element("p", remark) for remark in remarks if remark),
        _folded_details(summary),
    ]
    return "".join(parts)
