"""Compare cascades with exact spectra at every scale, and test the errors that a run quotes.

Command: python -m experiments.scales quick
"""

import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import phi4rg
from experiments import exact
from experiments.reference import spectra
from experiments.study import Row, Study, ValueAndError, command_line, value_and_error
from phi4rg.analysis.systematics import chi_drift
from phi4rg.lattice.spectra import spectrum_names
from phi4rg.results.runs import Run

_SIGNIFICANT_PULL = 3  # a deviation of more errors than this is taken to be real


class _Target(NamedTuple):
    """A number of default cascades, and the relative deviation that passes even if it is real."""

    n: int
    tolerance: float


# The keys are those of `exact.POINTS`. In both tables a run's seed follows from its position.
_TARGETS = {
    "critical-256": _Target(n=12000, tolerance=0.003),
    "critical-512": _Target(n=4000, tolerance=0.005),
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


class _Trial(NamedTuple):
    """A run of `n` cascades to one of `exact.POINTS`, with its model and its `cascade` settings."""

    point: str
    n: int
    model: str
    cascade: dict[str, int]


# Some of these are good, and some are made poor by small roots, few sweeps or a weaker model.
_COVERAGE_TRIALS = (
    _Trial("critical-128", 2000, "auto", {}),
    _Trial("critical-128", 4000, "auto", {"root_L": 32}),
    _Trial("critical-128", 4000, "auto", {"root_L": 16}),
    _Trial("critical-128", 4000, "auto", {"root_L": 8}),
    _Trial("critical-128", 2000, "auto", {"root_L": 4}),
    _Trial("critical-128", 2000, "auto", {"root_L": 32, "sweeps": 1}),
    _Trial("critical-128", 2000, "joint-2d", {"root_L": 32, "sweeps": 2}),
    _Trial("critical-128", 4000, "joint-2d", {"root_L": 16, "sweeps": 4}),
    _Trial("critical-128", 4000, "joint-2d", {"root_L": 32}),
    _Trial("critical-128", 2000, "paper-2d", {"root_L": 32, "sweeps": 8}),
    _Trial("critical-128", 2000, "paper-2d", {"root_L": 16, "sweeps": 32}),
    _Trial("critical-256", 1000, "joint-2d", {"root_L": 16, "sweeps": 4}),
    _Trial("symmetric-far", 1000, "auto", {"sweeps": 4}),
    _Trial("symmetric-far", 1000, "joint-2d", {"sweeps": 8}),
    _Trial("symmetric-near", 1000, "auto", {"root_L": 32}),
    _Trial("broken-near", 1000, "auto", {"sweeps": 4}),
    _Trial("broken-far", 1000, "joint-2d", {"sweeps": 8}),
    _Trial("3d-32", 2000, "auto", {"root_L": 8}),
    _Trial("3d-32", 2000, "joint-3d", {"root_L": 8}),
    _Trial("3d-32", 1000, "joint-3d", {"root_L": 16, "sweeps": 2}),
)


def _default_cascade(study: Study, name: str) -> Run:
    """Run the default cascade to one of the `_TARGETS`."""
    point = exact.POINTS[name]
    n = _TARGETS[name].n
    return study.run(
        f"scales-{name}",
        "cascade",
        n=study.pick(n // 20, n),
        seed=2500 + list(_TARGETS).index(name),
        # With hop2 the run's action density is not that of spectra.py, which then needs the fields.
        store="last" if point.hop2 else "none",
        **point.settings,
    )


def _spectra_of(run: Run) -> spectra.Summary:
    """Return the quantities of spectra.py, from the run's fields or else from its measurements."""
    if run.has_fields():
        return exact.spectra_of_run(run)
    columns = run.measurements()
    names = ("m", "phi2", "action_density", *spectrum_names(run.shape()))
    per_field = np.stack([columns[name] for name in names], axis=1, dtype=float)
    return spectra.summarize(per_field, math.prod(run.shape()))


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
            percent = phi4rg.estimate(100 * chi_drift(parents, children, ratio=2, dim=run.dim))
            n = run.levels[size]["n"]
            rows.append({"run": name, "dim": run.dim, "L": size, "n": n, "percent": percent})
    for dim in (2, 3):
        drifts = [row["percent"] for row in rows if row["dim"] == dim]
        rows.append({"run": "all", "dim": dim, "percent": _weighted_mean(drifts)})
    study.table("drift", rows)


class _Deviations(NamedTuple):
    """How the quantities of one level deviate from the exact ones.

    Attributes:
        pulls: each quantity's deviation, over its statistical and systematic errors together.
        systematic_ratios: the quoted systematic error over the deviation, for each quantity whose
            deviation is resolved by the statistics.
    """

    pulls: dict[str, float]
    systematic_ratios: list[float]


def _deviations(level: Any, exact_summary: spectra.Summary) -> _Deviations:
    quoted = level["observables"] | level["spectra"]
    pulls = {}
    systematic_ratios = []
    for quantity, (exact_value, exact_error) in exact_summary.items():
        ours = quoted.get(quantity)
        if not ours:
            continue
        deviation = ours["value"] - exact_value
        statistical_error = math.hypot(ours["error"], exact_error)
        pulls[quantity] = deviation / math.hypot(statistical_error, ours["systematic"])
        if abs(deviation) > _SIGNIFICANT_PULL * statistical_error:
            systematic_ratios.append(ours["systematic"] / abs(deviation))
    return _Deviations(pulls, systematic_ratios)


def _coverage_row(trial: _Trial, run: Run, deviations: _Deviations) -> Row:
    top = run.levels[max(run.levels)]
    pulls, ratios = deviations
    worst = max(pulls, key=lambda quantity: abs(pulls[quantity]))
    warnings = len(run.summary["warnings"])
    return {
        "point": trial.point,
        "n": top["n"],
        "model": trial.model,
        "root_L": min(run.levels),
        "sweeps": top["sweeps"],
        "worst": worst,
        "pull": pulls[worst],
        "warnings": warnings,
        "covered": abs(pulls[worst]) < _SIGNIFICANT_PULL or warnings > 0,
        "resolved": len(ratios),
        "systematic_over_deviation": statistics.median(ratios) if ratios else None,
    }


def coverage(study: Study) -> None:
    """Test that each run, good or poor, either has the truth within its errors or warns."""
    rows = []
    all_ratios = []
    for seed, trial in enumerate(_COVERAGE_TRIALS, start=2800):
        run = study.run(
            f"varied-{seed}",
            "cascade",
            n=study.pick(trial.n // 10, trial.n),
            seed=seed,
            model=trial.model,
            cascade=trial.cascade,
            store="none",
            **exact.POINTS[trial.point].settings,
        )
        deviations = _deviations(run.levels[max(run.levels)], exact.tabulated(trial.point))
        rows.append(_coverage_row(trial, run, deviations))
        all_ratios += deviations.systematic_ratios
    total = {
        "point": "all",
        "covered": all(row["covered"] for row in rows),
        "resolved": len(all_ratios),
        "systematic_over_deviation": float(np.median(all_ratios)),
    }
    study.table("coverage", [*rows, total])


def false_alarms(study: Study) -> None:
    """Count how many good runs give a warning."""
    seeds = range(2700, 2700 + study.pick(2, 20))
    warned = 0
    for seed in seeds:
        run = study.run(
            f"good/{seed}",
            "cascade",
            L=128,
            n=256,
            seed=seed,
            cascade={"root_L": 32},
            store="none",
            progress=False,
        )
        if run.summary["warnings"]:
            warned += 1
    study.table("false_alarms", [{"runs": len(seeds), "warned": warned}])


PARTS = {"spectra": against_exact, "drift": drift, "coverage": coverage, "alarms": false_alarms}

if __name__ == "__main__":
    command_line(__doc__, PARTS)
