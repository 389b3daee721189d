"""A summary as HTML, which is how a run shows itself in Jupyter."""

from collections.abc import Sequence
from html import escape
from typing import Any

from phi4rg.analysis import tables
from phi4rg.records import Summary

_WARNING = "color: #c62828"


def _tag(name: str, text: Any, style: str = "") -> str:
    return f"<{name}" + f' style="{style}"' * bool(style) + f">{escape(str(text))}</{name}>"


def _table(rows: Sequence[Sequence[Any]]) -> str:
    cells = ("".join(_tag("td" if i else "th", x) for x in row) for i, row in enumerate(rows))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>" if rows else ""


def page(summary: Summary) -> str:
    """The tables and the verdict. Notes and the list of checks are folded away."""
    if summary["stage"] == "export":
        return _tag("p", tables.report(summary))
    results = [tables.mass_remark(summary)]
    results += tables.sweep_lines(summary["sweep"]) if "sweep" in summary else []
    lines = tables.verdict_lines(summary)
    shown = [line for line in lines if line.startswith(("WARNING", "Verdict"))]
    rest = "".join(_tag("li", line) for line in lines if line not in shown)
    style = f"font-weight: bold; {_WARNING * bool(summary['warnings'])}"
    return "".join(
        [
            _tag("p", tables.heading(summary)),
            *map(_table, (tables.level_rows(summary), tables.further_rows(summary))),
            *(_tag("p", line) for line in results if line),
            *(_tag("p", line, style) for line in shown),
            f"<details><summary>Notes and checks</summary><ul>{rest}</ul></details>" * bool(rest),
        ]
    )
