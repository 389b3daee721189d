"""Compare cascades with exact spectra at every scale.

Command: python -m experiments.scales quick
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import phi4rg
from experiments import exact
from experiments.reference import spectra
from experiments.study import Row, Study, ValueAndError, command_line, value_and_error
from phi4rg.analysis.systematics import chi_drift
from phi4rg.results.runs import Run
from phi4rg.rg.universality import universality_class

_SIGNIFICANT_PULL = 3  # a deviation of more errors than this is taken to be real


class _Target(NamedTuple):
    """A number of default cascades, and the relative deviation that passes even if it is real."""

    n: int
    tolerance: float


# The keys are those of `exact.POINTS`. A run's seed follows from its position.
_TARGETS = {
    "critical-256": _Target(n=48000, tolerance=0.003),
    "critical-512": _Target(n=8000, tolerance=0.005),
    "symmetric-far": _Target(n=4000, tolerance=0.005),
    "symmetric-near": _Target(n=4000, tolerance=0.005),
    "symmetric-nearest": _Target(n=4000, tolerance=0.005),
    "broken-nearest": _Target(n=12000, tolerance=0.005),
    "broken-near": _Target(n=4000, tolerance=0.005),
    "broken-far": _Target(n=4000, tolerance=0.005),
    "broken-farthest": _Target(n=4000, tolerance=0.005),
    "3d-64": _Target(n=2000, tolerance=0.01),
    "improved-128": _Target(n=4000, tolerance=0.01),
}


def _default_cascade(study: Study, name: str) -> Run:
    """Run the default cascade to one of the `_TARGETS`."""
    point = exact.POINTS[name]
    n = _TARGETS[name].n
    return study.run(
        f"scales-{name}",
        "cascade",
        n=study.pick(n // 20, n),
        seed=3500 + list(_TARGETS).index(name),
        # With hop2 the run's action density is not that of spectra.py, which then needs the fields.
        store="last" if point.hop2 else "none",
        **point.settings,
    )


def _spectra_of(run: Run) -> spectra.Summary:
    """Return the quantities of spectra.py, from the run's fields or else from its measurements."""
    if run.has_fields():
        return exact.spectra_of_run(run)
    return exact.summarize_columns(run.measurements(), run.shape())


def _deviation_rows(name: str, run: Run) -> list[Row]:
    """Return the run's relative deviation from the exact value, in a row for each quantity."""
    ours = _spectra_of(run)
    rows = []
    for quantity, (exact_value, exact_error) in exact.tabulated(name).items():
        our_value, our_error = ours[quantity]
        deviation = our_value / exact_value - 1
        error = math.hypot(our_error, exact_error) / exact_value
        rows.append(
            {
                "point": name,
                "quantity": quantity,
                "percent": value_and_error(100 * deviation, 100 * error),
                "pull": deviation / error,
                "passes": abs(deviation)
                <= max(_SIGNIFICANT_PULL * error, _TARGETS[name].tolerance),
            }
        )
    return rows


def _worst_row(run: Run, deviation_rows: Sequence[Row]) -> Row:
    """Return the row with the largest pull, with the verdict on the whole run."""
    _, *upscaled_levels = run.levels.values()
    return max(deviation_rows, key=lambda row: abs(row["pull"])) | {
        "passes": all(row["passes"] for row in deviation_rows),
        "root_L": min(run.levels),
        "n": len(run.measurements()["m"]),
        "sweeps": " ".join(str(level["sweeps"]) for level in upscaled_levels),
        "warnings": len(run.summary["warnings"]),
    }


def against_exact(study: Study) -> None:
    """Compare the default cascade with exact fields at each point, in every quantity."""
    all_rows = []
    worst_rows = []
    for name in _TARGETS:
        run = _default_cascade(study, name)
        rows = _deviation_rows(name, run)
        all_rows += rows
        worst_rows.append(_worst_row(run, rows))
    study.table("spectra", all_rows)
    study.table("spectra_worst", worst_rows)


def _weighted_mean(estimates: Sequence[ValueAndError]) -> ValueAndError:
    values = [estimate["value"] for estimate in estimates]
    weights = [estimate["error"] ** -2 for estimate in estimates]
    return value_and_error(float(np.average(values, weights=weights)), sum(weights) ** -0.5)


def drift(study: Study) -> None:
    """Measure how far chi departs from critical scaling at each doubling, and on average."""
    rows: list[Row] = []
    for name in ("critical-256", "critical-512", "3d-64"):
        run = _default_cascade(study, name)
        _, *upscaled_sizes = run.levels
        for size in upscaled_sizes:
            parents = run.measurements(size // 2)
            children = run.measurements(size)
            rescaling = 2 ** universality_class(run.dim).field_dimension
            percent = phi4rg.estimate(100 * chi_drift(parents, children, rescaling))
            n = run.levels[size]["n"]
            rows.append({"run": name, "dim": run.dim, "L": size, "n": n, "percent": percent})
    for dim in (2, 3):
        drifts = [row["percent"] for row in rows if row["dim"] == dim]
        rows.append({"run": "all", "dim": dim, "percent": _weighted_mean(drifts)})
    study.table("drift", rows)


PARTS = {"spectra": against_exact, "drift": drift}

if __name__ == "__main__":
    command_line(__doc__, PARTS)
