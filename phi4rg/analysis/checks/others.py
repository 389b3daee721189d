"""The checks that concern no level: of a fit, and of the runs that are analysed."""

from collections.abc import Mapping

from phi4rg.analysis.checks.base import PASSED, failed, fails_if
from phi4rg.records import CheckEntry, Comparison, Summary

_LARGEST_PULL = 4.0


def blocking_matches(rows: Mapping[str, Comparison]) -> CheckEntry:
    """Blocked fine fields have the means of coarse ones."""
    poor = [name for name, row in rows.items() if abs(row["pull"] or 0) > _LARGEST_PULL]
    return fails_if(
        poor,
        f"blocked and direct means differ by over {_LARGEST_PULL:g} sigma in {', '.join(poor)}; "
        "check coarse.kappa, or try a larger tune.radius or a smaller tune.locality",
    ).entry("blocked against direct fields")


def training_converged(failure: str | None) -> CheckEntry:
    """The loss stayed finite, and the kernel invertible."""
    return fails_if(failure, failure or "").entry("convergence of the training")


def inherited(summary: Summary, label: str = "") -> list[CheckEntry]:
    """An input's own verdict, whose failures no later analysis mends, and what it skipped."""
    outcomes = [failed(label + text) for text in summary["warnings"]] or [PASSED]
    skipped = [x for x in summary.get("checks", []) if x.get("status") == "skipped"]
    return [outcome.entry("the input's own verdict") for outcome in outcomes] + [
        x | {"name": f"the input's {x['name']}"} for x in skipped
    ]
