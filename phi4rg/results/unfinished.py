"""A sample or a cascade that was stopped, or is still running, with the fields that it has."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phi4rg.analysis.checks import conclude
from phi4rg.analysis.checks.base import failed
from phi4rg.analysis.means import Columns
from phi4rg.analysis.summaries import level_entry
from phi4rg.lattice.couplings import couplings_in, entries_of_levels, family_of
from phi4rg.lattice.geometry import shape_of
from phi4rg.records import Summary
from phi4rg.results.outlines import LevelOutline, summarize, with_heading
from phi4rg.store.documents import FORMAT, read_document, reporting_bad_entries
from phi4rg.store.folder import (
    OUTLINE,
    SUMMARY,
    RunFolder,
    last_finished_counts,
    read_last_summary,
    read_seconds,
)
from phi4rg.store.levels import level_attributes, level_folder, read_columns
from phi4rg.store.progress import finished_rows_of_run, note_on_unfinished

_OUTLINE_KIND = "the outline of a run"


class UnfinishedRun(NamedTuple):
    """What an unfinished run held at the moment when it was opened.

    Attributes:
        summary: that of its finished configurations.
        rows: for each L, the indices of those configurations.
    """

    summary: Summary
    rows: dict[int, np.ndarray]


def open_unfinished(path: Path) -> UnfinishedRun:
    """Summarize the configurations that have reached every level of the run in this folder."""
    rows = finished_rows_of_run(path)
    if not (path / OUTLINE).exists() and (path / SUMMARY).exists():
        return _as_last_finished(path)
    columns = {size: read_columns(level_folder(path, size), rows[size]) for size in rows}

    if (path / OUTLINE).exists():
        document: Any = read_document(path / OUTLINE, _OUTLINE_KIND)
        with reporting_bad_entries(path / OUTLINE, _OUTLINE_KIND):
            levels = [_with_tested_rows(level, rows) for level in document["levels"]]
            results = summarize(document | {"levels": levels}, columns, read_seconds(path))
            summary = with_heading(document["heading"], results)
    else:
        summary = _unchecked_summary(path, columns)
    return UnfinishedRun(_marked_unfinished(summary, path), rows)


def _with_tested_rows(level: LevelOutline, rows: Mapping[int, np.ndarray]) -> LevelOutline:
    """Limit the test by cluster updates to those of its first configurations that are there."""
    level = level.copy()
    if cluster := level.pop("cluster", None):
        tested = int(np.sum(rows[level["shape"][0]] < cluster["most"]))
        if tested:
            level["cluster"] = cluster | {"most": tested}
    return level


def _marked_unfinished(summary: Summary, path: Path) -> Summary:
    top = summary["levels"][-1]
    wanted = RunFolder(path).count_at(top["L"])
    notes = [note_on_unfinished(path, top["n"], wanted), *summary["notes"]]
    return Summary(format=FORMAT) | summary | {"notes": notes, "unfinished": {"wanted": wanted}}


# A run may lack its outline: while it is being extended but has not begun to draw, or if an
# earlier release started it.


def _as_last_finished(path: Path) -> UnfinishedRun:
    """Return the run as it was before it began to be extended."""
    counts = last_finished_counts(path)
    with reporting_bad_entries(path / SUMMARY, "a run's summary"):
        rows = {size: np.arange(count) for size, count in counts.items()}
        return UnfinishedRun(_marked_unfinished(read_last_summary(path), path), rows)


def _unchecked_summary(path: Path, columns: Mapping[int, Columns]) -> Summary:
    """Estimate the observables from what the arrays state, which is too little for the checks."""
    attributes = [level_attributes(level_folder(path, size)) for size in columns]
    couplings = entries_of_levels([couplings_in(stated) for stated in attributes])
    entries = []
    for (size, measured), stated, level_couplings in zip(
        columns.items(), attributes, couplings, strict=True
    ):
        shape = shape_of(size, stated["dim"], stated.get("T"))
        entries.append(level_entry(measured, shape, stated["dim"], **level_couplings))
    unchecked = failed(
        "this unfinished run does not record how its fields were made, so they are not checked; "
        f"run its command again, with n={entries[-1]['n']} to finish it at once"
    )
    heading: Any = {name: stated[name] for name in ("dim", "seed", "versions")}
    heading |= {"stage": RunFolder(path).identity["stage"], **family_of(stated)}
    return heading | {"levels": entries} | conclude([unchecked.entry("completeness")])
