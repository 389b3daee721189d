"""When a run has enough configurations for the `precision` that was asked of it.

The errors are looked at after 100 configurations, and then whenever n has grown by a tenth. The run
ends at the first such n that meets every target. So that n depends only on the fields, and not on
the machine, on restarts, or on whether they are stored or streamed.
"""

import math
from collections.abc import Mapping
from typing import Any

from phi4rg.analysis.checks.base import fails_if
from phi4rg.analysis.estimates import analyze_ensemble, observables_of, spectra
from phi4rg.analysis.means import Columns, estimate
from phi4rg.analysis.numbers import percent
from phi4rg.lattice.fields import Shape
from phi4rg.records import CheckEntry, PrecisionEntry

# With fewer configurations an error is itself too uncertain to stop on.
FIRST_LOOK = 100
_GROWTH_IN_PERCENT = 10
# A mass may need some hundred fields for its fit. What has no value after this many never will.
_MOST_FIELDS_WITHOUT_A_VALUE = 2000

Precision = dict[str, PrecisionEntry]


def precision_of(estimates: Mapping[str, Any], targets: Mapping[str, float]) -> Precision:
    """Set the relative errors of some estimates, given by name, beside their targets."""

    def relative(name: str, part: str) -> float | None:
        value, error = estimates[name]["value"], estimates[name].get(part)
        return error / abs(value) if value and error is not None else None

    return {
        name: PrecisionEntry(
            target=target, error=relative(name, "error"), systematic=relative(name, "systematic")
        )
        for name, target in targets.items()
    }


def _is_met(entry: PrecisionEntry) -> bool:
    return entry["error"] is not None and entry["error"] <= entry["target"]


def needed_count(precision: Precision, n: int) -> int | None:
    """Return about the n that meets every target, or None if an observable has no error yet."""
    ratios = [x["error"] / x["target"] for x in precision.values() if x["error"] is not None]
    return math.ceil(n * max(ratios) ** 2) if len(ratios) == len(precision) else None


def has_run_out(precision: Precision, n: int, limit: int) -> bool:
    """Whether a run ends here even if it misses a target: at its limit, or for lack of a value."""
    return n >= limit or (needed_count(precision, n) is None and n >= _MOST_FIELDS_WITHOUT_A_VALUE)


def precision_line(precision: Precision, n: int) -> str:
    """Say how well each observable is known, and what n would meet any target that is not met."""
    parts = []
    for name, entry in precision.items():
        known = "has no value" if entry["error"] is None else f"to {100 * entry['error']:.3g}%"
        parts.append(f"{name} {known} (target {100 * entry['target']:g}%)")
    text = f"Precision at n={n}: {', '.join(parts)}."
    needed = needed_count(precision, n)
    return f"{text} That needs about n={needed}." if needed and needed > n else text


def notes_on_pointless_targets(precision: Precision) -> list[str]:
    """Return a note for each target that lies below the observable's systematic error."""
    return [
        f"The target of {100 * entry['target']:g}% for {name} is pointless, since its systematic "
        f"error is {percent(entry['systematic'])} and no n reduces that; ask for less, or use "
        "stage=sample."
        for name, entry in precision.items()
        if entry["systematic"] and entry["systematic"] > entry["target"]
    ]


def precision_check(precision: Precision, n: int) -> CheckEntry:
    """Judge a run of n configurations that `has_run_out`."""
    missed = [name for name, entry in precision.items() if not _is_met(entry)]
    needed = needed_count(precision, n)
    if needed:
        reason = (
            f"n={n} ran out before {' and '.join(missed)} had the precision that was asked for; "
            f"that needs about n={needed}"
        )
    else:
        undefined = [name for name, entry in precision.items() if entry["error"] is None]
        reason = (
            f"{' and '.join(undefined)} has no relative error after n={n}, since it is 0 or has no "
            "value on this lattice; name another observable in precision"
        )
    return fails_if(missed, reason).entry("precision")


class StoppingRule:
    """Follows the measurements of a level, and tells the n at which it has enough.

    Args:
        targets: the relative error that each named observable should reach.
        shape: that of the lattice.
        limit: the most configurations that may be drawn.
        fewest: the rule does not stop before this n, which an earlier run has finished.

    Attributes:
        next_look: the n at which the errors are looked at next.
        progress: the errors at the latest look beside their targets, as a line of text.
        needed: about the n that would meet every target, or None if that is not known.
    """

    def __init__(
        self, targets: Mapping[str, float], shape: Shape, limit: int, fewest: int = 0
    ) -> None:
        self._targets = targets
        self._shape = shape
        self._limit = limit
        self.next_look = min(max(FIRST_LOOK, fewest), limit)
        self.progress = ""
        self.needed: int | None = None

    def look_at_or_after(self, n: int) -> int:
        """Return the first regular look that has at least this n, or else the limit."""
        look = FIRST_LOOK
        while look < n:
            look += math.ceil(look * _GROWTH_IN_PERCENT / 100)
        return min(look, self._limit)

    def _precision(self, columns: Columns) -> Precision:
        means = observables_of(columns, self._shape) | spectra(columns, self._shape)
        if not means.keys() >= self._targets.keys():  # a mass, whose fit is slow
            means |= analyze_ensemble(columns, self._shape).observables
        return precision_of({x: estimate(means[x]) for x in self._targets}, self._targets)

    def final_count(self, columns: Columns) -> int | None:
        """Return the n at which to stop, or None if these measurements do not reach it yet."""
        while self.next_look <= len(columns["m"]):
            n = self.next_look
            precision = self._precision({name: column[:n] for name, column in columns.items()})
            self.progress = precision_line(precision, n)
            self.needed = needed_count(precision, n)
            if has_run_out(precision, n, self._limit) or all(map(_is_met, precision.values())):
                return n
            self.next_look = self.look_at_or_after(n + 1)
        return None
