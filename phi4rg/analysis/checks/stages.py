"""The checks that concern no level. A stage makes them itself, and hands them to `verdict`."""

from collections.abc import Mapping

from phi4rg.analysis.checks.base import PASSED, failed, fails_if
from phi4rg.records import CheckEntry, Comparison, Summary

# A blocked mean may differ from the direct one by this many errors.
MAX_BLOCKING_PULL = 4.0


def blocking_matches(rows: Mapping[str, Comparison]) -> CheckEntry:
    """Check that blocked fine fields have the means of coarse fields that were sampled directly."""
    mismatched = [name for name, row in rows.items() if abs(row["pull"] or 0) > MAX_BLOCKING_PULL]
    outcome = fails_if(
        mismatched,
        f"blocked and direct means differ by over {MAX_BLOCKING_PULL:g} sigma in "
        f"{', '.join(mismatched)}; check coarse.kappa, or try a larger tune.radius or a smaller "
        "tune.locality",
    )
    return outcome.entry("blocked against direct fields")


def training_converged(failure: str | None) -> CheckEntry:
    """Check that the loss stayed finite and the kernel invertible. If not, `failure` says so."""
    outcome = failed(failure) if failure else PASSED
    return outcome.entry("convergence of the training")


def inherited_checks(summary: Summary, label: str = "") -> list[CheckEntry]:
    """Carry a run's verdict into an analysis of it, since no analysis mends its failures.

    Args:
        summary: that of the run which is analyzed.
        label: a prefix for each of its warnings, such as the name of a job.

    Returns:
        A failed check for each warning, or else one that passed; then the checks that it skipped.
    """
    outcomes = [failed(label + warning) for warning in summary["warnings"]] or [PASSED]
    entries = [outcome.entry("the input's own verdict") for outcome in outcomes]
    for entry in summary.get("checks", []):
        if entry.get("status") == "skipped":
            entries.append(entry | {"name": f"the input's {entry['name']}"})
    return entries
