"""A run's checks of itself, none of which needs a reference ensemble.

`base.py` says what a check is, and each other module holds one family of them. docs/accuracy.md
lists what each check catches.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

# Importing a family registers its checks. A verdict lists them in this order.
from phi4rg.analysis.checks import (  # noqa: F401
    budget,
    comparison,
    data,
    equilibrium,
    goldstone,
    infrared,
    sampling,
    spectra,
    universality,
)
from phi4rg.analysis.checks.base import CHECKS, Level, Outcome
from phi4rg.analysis.means import FEWEST_SAMPLES, Columns
from phi4rg.analysis.verdict_text import BLIND_SPOT_NOTE
from phi4rg.lattice.couplings import couplings_of_level
from phi4rg.lattice.geometry import level_shape
from phi4rg.lattice.theory import Action
from phi4rg.records import CheckEntry, LadderEntry, LevelEntry, Summary
from phi4rg.rg.accuracy import Accuracy

# The chance that any statistical test fails in a run that is right.
FALSE_ALARM_PROBABILITY = 0.01


class _CheckResult(NamedTuple):
    """The outcome of the check with this name, at the level of this size."""

    name: str
    size: int
    outcome: Outcome


def _warning_text(entry: CheckEntry) -> str:
    if entry["L"] is None:
        return str(entry["reason"])
    return f"L={entry['L']}: {entry['reason']}"


def conclude(checks: Sequence[CheckEntry], notes: Sequence[str] = ()) -> Summary:
    """Return the entries `warnings`, `notes` and `checks` of a summary.

    The warnings are the checks that failed. A failure that repeats an earlier one is dropped.
    """
    warnings: list[str] = []
    distinct_checks = []
    for entry in checks:
        if entry["status"] == "failed":
            warning = _warning_text(entry)
            if warning in warnings:
                continue
            warnings.append(warning)
        distinct_checks.append(entry)
    return {"warnings": warnings, "notes": list(notes), "checks": distinct_checks}


def _levels_to_check(
    measured: Sequence[tuple[LevelEntry, Columns]],
    dim: int,
    theory: Action | float,
    ladder: LadderEntry | None,
    accuracies: Mapping[int, Accuracy],
) -> list[Level]:
    """Bundle each level's entry and measurements with its action and with the other levels."""
    has_doublings = len(measured) > 1
    levels: list[Level] = []
    for entry, columns in measured:
        level = Level(
            entry=entry,
            columns=columns,
            theory=Action(**couplings_of_level(theory, entry)),
            shape=level_shape(entry, dim),
            levels=levels,
            ladder=ladder if has_doublings else None,
            in_cascade=ladder is not None,
            accuracy=accuracies.get(entry["L"]),
        )
        levels.append(level)
    return levels


def _run_checks(levels: Sequence[Level]) -> list[CheckEntry]:
    """Run every registered check at each level that it concerns."""
    results = []
    for level in levels:
        for check in CHECKS:
            if check.applies(level):
                results.append(_CheckResult(check.name_at(level), level.size, check.run(level)))
    # Bonferroni's correction: each pull gets an equal share of the false alarms.
    pull_count = sum(len(result.outcome.pulls) for result in results)
    threshold = FALSE_ALARM_PROBABILITY / max(1, pull_count)
    return [result.outcome.entry(result.name, result.size, threshold) for result in results]


def _notes_on_limits(levels: Sequence[Level]) -> list[str]:
    """Say what the run assumes, and what its checks cannot see."""
    top = levels[-1]
    notes = universality.assumption_notes(top)
    if top.inherits_long_waves and "cluster" not in top.entry:
        notes.append(BLIND_SPOT_NOTE)
    notes += budget.notes_on_errors(top)
    too_small = [f"L={level.size}" for level in levels if level.n < FEWEST_SAMPLES]
    if too_small:
        notes.append(
            f"With under {FEWEST_SAMPLES} configurations, {', '.join(too_small)} get no errors "
            "and few checks."
        )
    return notes


def verdict(
    levels: Sequence[tuple[LevelEntry, Columns]],
    dim: int,
    lam: Action | float,
    ladder: LadderEntry | None = None,
    *,
    accuracies: Mapping[int, Accuracy] = {},
    further: Sequence[CheckEntry] = (),
    notes: Sequence[str] = (),
) -> Summary:
    """Check a run, and return the entries `warnings`, `notes` and `checks` of its summary.

    Args:
        levels: the entry and the measurements of each level, in ascending order of size.
        dim: the number of lattice dimensions.
        lam: the action, or lam of the standard action. Each level's entry may override it.
        ladder: the summary's `ladder`, if the levels are those of a cascade.
        accuracies: that of the model which made each upscaled level, under its L.
        further: checks that the stage has made itself.
        notes: the stage's notes, which precede those of the checks.
    """
    checked_levels = _levels_to_check(levels, dim, lam, ladder, accuracies)
    checks = [*_run_checks(checked_levels), *further]
    return conclude(checks, [*notes, *_notes_on_limits(checked_levels)])
