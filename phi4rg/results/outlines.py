"""From the measurements of a sample or a cascade to its summary.

All that a summary needs besides them is known before the first field is drawn, and is called the
outline. It is plain JSON, so that a run which was stopped can be summarized from its folder alone.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from phi4rg.analysis.checks import conclude, verdict
from phi4rg.analysis.means import Columns
from phi4rg.analysis.precision import (
    has_run_out,
    notes_on_pointless_targets,
    precision_check,
    precision_of,
)
from phi4rg.analysis.summaries import cluster_entry, ladder_entry, level_entry
from phi4rg.analysis.systematics import quote_effect_of_kappa_cr, quote_systematics
from phi4rg.lattice.couplings import entries_of_levels
from phi4rg.lattice.theory import Action
from phi4rg.records import Estimate, LevelEntry, Named, Summary
from phi4rg.rg.ladder import Rung
from phi4rg.store.accuracy import accuracy_from_json
from phi4rg.store.folder import OUTLINE
from phi4rg.store.ladders import ladder_from_json


class LevelOutline(TypedDict):
    """How the fields of one lattice size are made.

    Attributes:
        shape: that of the lattice.
        couplings: those of its action, by name.
        entries: what the summary says of its updates, such as `dt` and `sweeps`.
        cluster: the `sweeps` of the test by cluster updates and the `most` fields that get them.
        accuracy: the entries of its model's accuracy file, if it has systematic errors.
    """

    shape: list[int]
    couplings: dict[str, Any]
    entries: dict[str, Any]
    cluster: NotRequired[dict[str, int]]
    accuracy: NotRequired[dict[str, Any]]


class Outline(TypedDict):
    """What the summary of a sample or a cascade takes from its plan.

    Attributes:
        levels: each lattice size, from the roots upwards.
        notes: what the user should know of the choices that were made.
        ladder: in a cascade, the entries of its ladder file.
        rungs: in a cascade, each level's kappa and the error of that.
        model: in a cascade, its model, or None if it has no doubling.
        shipped_ladder: in a cascade, whether its ladder came with the package.
        critical: kappa_cr and its error, if the run asks for the critical point itself.
        critical_mass: the critical mass2, in a mass convention that knows the critical point.
        precision: the relative error that each named observable is drawn for, if any is.
        largest_n: the upper limit of n, with `precision`.
    """

    levels: list[LevelOutline]
    notes: list[str]
    ladder: NotRequired[dict[str, Any]]
    rungs: NotRequired[list[list[float]]]
    model: NotRequired[Named | None]
    shipped_ladder: NotRequired[bool]
    critical: NotRequired[list[float]]
    critical_mass: NotRequired[Estimate]
    precision: NotRequired[dict[str, float]]
    largest_n: NotRequired[int]


def _entry_of(
    level: LevelOutline, couplings: Mapping[str, Any], columns: Columns, seconds: float
) -> LevelEntry:
    shape = tuple(level["shape"])
    entry = level_entry(
        columns, shape, len(shape), **couplings, **level["entries"], seconds=round(seconds, 3)
    )
    if "cluster" in level:
        entry["cluster"] = cluster_entry(columns, shape, len(shape), **level["cluster"])
    return entry


def summarize(
    outline: Outline, columns: Mapping[int, Columns], seconds: Mapping[str, float]
) -> Summary:
    """Estimate each level's observables, quote their errors, and check them.

    Args:
        outline: how the levels are made.
        columns: the measurements of each level, under its L.
        seconds: the wall time of each level, under its L as text.
    """
    sizes = [level["shape"][0] for level in outline["levels"]]
    couplings = entries_of_levels([level["couplings"] for level in outline["levels"]])
    levels = [
        (_entry_of(level, entries, columns[size], seconds.get(str(size), 0.0)), columns[size])
        for size, level, entries in zip(sizes, outline["levels"], couplings, strict=True)
    ]
    top = outline["levels"][-1]
    theory = Action(**top["couplings"])
    dim = len(top["shape"])
    summary = Summary(levels=[entry for entry, _ in levels])
    accuracies = {
        size: accuracy_from_json(level["accuracy"], Path(OUTLINE))
        for size, level in zip(sizes, outline["levels"], strict=True)
        if "accuracy" in level
    }

    ladder = None
    if "ladder" in outline:
        ladder = ladder_from_json(outline["ladder"], Path(OUTLINE))
        rungs = [Rung(*rung) for rung in outline["rungs"]]
        shipped = outline.get("shipped_ladder", False)
        summary["ladder"] = ladder_entry(ladder, sizes, rungs, shipped=shipped)
        summary["critical"] = summary["ladder"]["kappa_critical"].copy()
        summary["model"] = outline["model"]
    if "critical" in outline:
        kappa_critical, error = outline["critical"]
        summary["critical"] = {"value": kappa_critical, "error": error}
        if accuracies:
            quote_effect_of_kappa_cr(levels, theory, dim, error, ladder)
        elif len(levels) == 1 or levels[-1][0].get("zero_mode_time"):  # it owes nothing to roots
            quote_effect_of_kappa_cr(levels[-1:], theory, dim, error)
    if "critical_mass" in outline:
        summary["critical"] = outline["critical_mass"]
    if ladder and accuracies:
        summary["accuracy"] = top["accuracy"]
        quote_systematics(levels, theory, ladder, accuracies, is_critical="critical" in outline)

    further = []
    notes = outline["notes"]
    if "precision" in outline:
        last = summary["levels"][-1]
        precision = precision_of(
            last["observables"] | last.get("spectra", {}), outline["precision"]
        )
        summary["precision"] = precision
        notes = [*notes, *notes_on_pointless_targets(precision)]
        if has_run_out(precision, last["n"], outline["largest_n"]):
            further.append(precision_check(precision, last["n"]))
    ladder_summary = summary.get("ladder")
    return summary | verdict(
        levels, dim, theory, ladder_summary, accuracies=accuracies, further=further, notes=notes
    )


def with_heading(heading: Summary, results: Summary) -> Summary:
    """Complete the results of any stage with what its settings alone say of the run.

    Both may have notes, checks and functions of the user's, and the summary has those of both.
    """
    summary = heading | results
    summary["notes"] = [*heading["notes"], *results.get("notes", [])]
    if "checks" in heading:
        summary |= conclude([*heading["checks"], *results.get("checks", [])], summary["notes"])
    # An analysis takes over the observables of its input, unless it measures others.
    if code := results.get("code", {}) | heading.get("code", {}):
        summary["code"] = code
    return summary
