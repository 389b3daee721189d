"""Test the errors that cascades quote against exact values, and count their false alarms.

Two of the theories take their ladders from the trajectory. For the one with lam6, the ladder and
the model are built with the defaults.

Command: python -m experiments.coverage quick
"""

import math
import statistics
from typing import Any, NamedTuple

from experiments import exact
from experiments.actions import IMPROVED_HOP2
from experiments.exact import Point
from experiments.reference import spectra
from experiments.study import Row, Study, command_line
from phi4rg.results.runs import Run

# A deviation of more statistical errors than this is resolved, and one of more combined errors is
# not covered.
_SIGNIFICANT_PULL = 3

# The points beyond `exact.POINTS`. A point's seed follows from its position.
_FURTHER_POINTS = {
    "improved-64": Point(dim=2, L=64, kappa=0.3768, n=16000, skip=40, hop2=IMPROVED_HOP2),
    "lam0.5-near": Point(dim=2, L=128, kappa=0.3425, n=24000, skip=8, lam=0.5),
    "lam0.5-far": Point(dim=2, L=256, kappa=0.340, n=6000, skip=8, lam=0.5),
    "lam6-near": Point(dim=2, L=128, kappa=0.3795, n=12000, skip=8, lam6=0.1),
    "lam6-far": Point(dim=2, L=128, kappa=0.375, n=12000, skip=8, lam6=0.1),
    "3d-lam2-near": Point(dim=3, L=32, kappa=0.1662, n=12000, skip=10, lam=2.0),
    "3d-lam2-far": Point(dim=3, L=32, kappa=0.1655, n=12000, skip=10, lam=2.0),
}


class _Trial(NamedTuple):
    """A run of `n` cascades to a point, with its model and its `cascade` settings."""

    point: str
    n: int
    model: str = "auto"
    cascade: dict[str, int] = {}  # noqa: RUF012


# Runs with the defaults, which are good and should not warn. A seed follows from the position.
_GOOD_TRIALS = (
    _Trial("critical-128", 16000),
    _Trial("critical-128", 500),
    _Trial("critical-256", 8000),
    _Trial("critical-512", 1000),
    _Trial("symmetric-far", 4000),
    _Trial("symmetric-near", 2000),
    _Trial("symmetric-nearest", 2000),
    _Trial("broken-nearest", 2000),
    _Trial("broken-near", 2000),
    _Trial("broken-far", 4000),
    _Trial("3d-32", 4000),
    _Trial("3d-64", 1000),
    _Trial("improved-64", 4000),
    _Trial("lam0.5-near", 2000),
    _Trial("lam0.5-far", 2000),
    _Trial("lam6-near", 2000),
    _Trial("lam6-far", 4000),
    _Trial("3d-lam2-near", 2000),
    _Trial("3d-lam2-far", 2000),
    _Trial("improved-64", 500),
)
# These are made poorer by small roots, few sweeps or a weaker model. Their deviations are larger,
# and so test the size of the systematic errors.
_POORER_TRIALS = (
    _Trial("critical-128", 8000, cascade={"root_L": 32}),
    _Trial("critical-128", 4000, cascade={"root_L": 16}),
    _Trial("critical-128", 4000, cascade={"root_L": 8}),
    _Trial("critical-128", 2000, cascade={"root_L": 4}),
    _Trial("critical-128", 2000, cascade={"root_L": 32, "sweeps": 1}),
    _Trial("critical-256", 2000, cascade={"sweeps": 4}),
    _Trial("critical-256", 4000, "calibrated-2d"),
    _Trial("critical-256", 4000, "joint-2d"),
    _Trial("critical-128", 2000, "joint-2d", {"root_L": 32, "sweeps": 2}),
    _Trial("critical-128", 4000, "joint-2d", {"root_L": 16, "sweeps": 4}),
    _Trial("critical-128", 2000, "paper-2d", {"root_L": 32, "sweeps": 8}),
    _Trial("critical-128", 2000, "paper-2d", {"root_L": 16, "sweeps": 32}),
    _Trial("symmetric-far", 1000, cascade={"sweeps": 4}),
    _Trial("symmetric-far", 1000, "joint-2d"),
    _Trial("broken-near", 1000, cascade={"sweeps": 4}),
    _Trial("broken-far", 1000, "joint-2d"),
    _Trial("3d-32", 2000, cascade={"root_L": 8}),
    _Trial("3d-32", 2000, "joint-3d"),
    _Trial("3d-32", 1000, "joint-3d", {"sweeps": 2}),
    _Trial("lam0.5-near", 2000, cascade={"root_L": 32, "sweeps": 4}),
    _Trial("lam6-near", 2000, cascade={"sweeps": 4}),
    _Trial("3d-lam2-near", 1000, cascade={"sweeps": 4}),
)
_FIRST_SEED = 3800


def _run(study: Study, trial: _Trial) -> Run:
    seed = _FIRST_SEED + (*_GOOD_TRIALS, *_POORER_TRIALS).index(trial)
    point = (exact.POINTS | _FURTHER_POINTS)[trial.point]
    return study.run(
        f"coverage/{seed}",
        "cascade",
        n=study.pick(trial.n // 10, trial.n),
        seed=seed,
        model=trial.model,
        cascade=trial.cascade,
        store="none",
        **point.settings,
    )


def _exact_values(study: Study, name: str) -> spectra.Summary:
    if name in exact.POINTS:
        return exact.tabulated(name)
    seed = 900 + list(_FURTHER_POINTS).index(name)
    point = _FURTHER_POINTS[name]
    return study.cached(f"exact-{name}", exact.spectra_with_the_whole_action, study, point, seed)


class _Deviations(NamedTuple):
    """How the quantities of one level deviate from the exact ones.

    Attributes:
        pulls: each quantity's deviation, over its statistical and systematic errors together.
        systematic_ratios: the quoted systematic error over the deviation, for each quantity whose
            deviation is resolved by the statistics.
    """

    pulls: dict[str, float]
    systematic_ratios: list[float]

    @property
    def covered(self) -> int:
        """How many of the quantities have the truth within their errors."""
        return sum(abs(pull) < _SIGNIFICANT_PULL for pull in self.pulls.values())


def _deviations(level: Any, exact_values: spectra.Summary) -> _Deviations:
    quoted = level["observables"] | level["spectra"]
    pulls = {}
    systematic_ratios = []
    for quantity, (exact_value, exact_error) in exact_values.items():
        ours = quoted[quantity]
        deviation = ours["value"] - exact_value
        statistical_error = math.hypot(ours["error"], exact_error)
        pulls[quantity] = deviation / math.hypot(statistical_error, ours["systematic"])
        if abs(deviation) > _SIGNIFICANT_PULL * statistical_error:
            systematic_ratios.append(ours["systematic"] / abs(deviation))
    return _Deviations(pulls, systematic_ratios)


def _counts(runs: list[_Deviations]) -> Row:
    ratios = [ratio for deviations in runs for ratio in deviations.systematic_ratios]
    return {
        "quantities": sum(len(deviations.pulls) for deviations in runs),
        "covered": sum(deviations.covered for deviations in runs),
        "resolved": len(ratios),
        "systematic_over_deviation": statistics.median(ratios) if ratios else None,
    }


def coverage(study: Study) -> None:
    """Count the quantities whose errors hold the truth. A run that warns is left out of the sum."""
    rows = []
    without_warning = []
    for trial in (*_GOOD_TRIALS, *_POORER_TRIALS):
        run = _run(study, trial)
        top = run.levels[max(run.levels)]
        deviations = _deviations(top, _exact_values(study, trial.point))
        worst = max(deviations.pulls, key=lambda quantity: abs(deviations.pulls[quantity]))
        row = {
            "point": trial.point,
            "n": top["n"],
            "model": trial.model,
            "root_L": min(run.levels),
            "sweeps": top["sweeps"],
            "warnings": len(run.summary["warnings"]),
            "worst": worst,
            "pull": deviations.pulls[worst],
        }
        rows.append(row | _counts([deviations]))
        if not run.summary["warnings"]:
            without_warning.append(deviations)
    total = {"point": f"all {len(without_warning)} without a warning"} | _counts(without_warning)
    study.table("coverage", [*rows, total])


def false_alarms(study: Study) -> None:
    """Count how many of the good runs give a warning."""
    warned = sum(bool(_run(study, trial).summary["warnings"]) for trial in _GOOD_TRIALS)
    study.table("false_alarms", [{"runs": len(_GOOD_TRIALS), "warned": warned}])


if __name__ == "__main__":
    command_line(__doc__, {"coverage": coverage, "alarms": false_alarms})
