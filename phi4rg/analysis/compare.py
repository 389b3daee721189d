"""Two independent ensembles side by side: pulls, width ratios and Kolmogorov-Smirnov distances."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from phi4rg.analysis.estimates import observables_of, series
from phi4rg.analysis.means import UNCORRELATED_TAU_INT, Columns, Obs, estimate, mean_of, pull
from phi4rg.lattice.couplings import MAGNETIZATION
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.geometry import shape_of
from phi4rg.lattice.measure import is_in_a_field
from phi4rg.records import Comparison, Estimate, LevelEntry


def ks_distance(first: np.ndarray, second: np.ndarray) -> float:
    """Return the largest gap between the empirical distribution functions of two samples."""
    import scipy.stats

    return float(scipy.stats.ks_2samp(first, second, method="asymp").statistic)


def distributions(columns: Columns) -> dict[str, np.ndarray]:
    """Return every observable that has a value on a single field, each of shape (n,)."""
    samples = series(columns)
    return samples | {"kurtosis": samples["phi4"] / samples["phi2"] ** 2}


def _observables(columns: Columns, shape: Shape, ensemble: str) -> dict[str, Obs]:
    mean = functools.partial(mean_of, ensemble=ensemble)
    return observables_of(columns, shape, mean)


def _compare_observable(
    first: Obs, second: Obs, first_samples: np.ndarray | None, second_samples: np.ndarray | None
) -> Comparison:
    """Compare two means and, if the observable has a value on each field, its distributions."""
    row = Comparison(
        first=estimate(first), second=estimate(second), pull=None, width_ratio=None, ks=None
    )
    if row["first"]["error"] is None or row["second"]["error"] is None:
        return row
    row["pull"] = pull(first - second)
    if first_samples is not None and second_samples is not None and second_samples.std() > 0:
        row["width_ratio"] = float(first_samples.std(ddof=1) / second_samples.std(ddof=1))
        row["ks"] = ks_distance(first_samples, second_samples)
    return row


def compare(first: Columns, second: Columns, size: int | Shape, dim: int) -> dict[str, Comparison]:
    """Compare two independent ensembles in every observable that both have.

    Args:
        first: the measurements of one ensemble by name, each of shape (n,).
        second: those of the other ensemble, whose n may differ.
        size: the side L of the lattice, or its shape (L, ..., L, T).
        dim: the number of lattice dimensions.

    Returns:
        For each observable a dict with the estimates `first` and `second`, the `pull`
        (first - second) / error, the `width_ratio` std(first) / std(second), and the
        Kolmogorov-Smirnov distance `ks`. The last two are None for an observable such as U4, which
        only a whole ensemble has.
    """
    shape = shape_of(size, dim)
    # Different ensemble names tell pyerrors that the two are independent.
    first_means = _observables(first, shape, ensemble="first")
    second_means = _observables(second, shape, ensemble="second")
    first_samples = distributions(first)
    second_samples = distributions(second)
    if is_in_a_field(first) != is_in_a_field(second):  # they subtract different order parameters
        for name in ("chi_connected", "xi_connected"):
            first_means.pop(name, None)

    rows = {}
    for name in first_means:
        if name not in second_means:
            continue
        series_name = "m2" if name == "chi" else name  # chi is V <m^2>
        rows[name] = _compare_observable(
            first_means[name],
            second_means[name],
            first_samples.get(series_name),
            second_samples.get(series_name),
        )
    return rows


def total_difference(comparison: Comparison) -> Estimate:
    """Return first - second, with the statistical and systematic errors of both in quadrature."""
    first, second = comparison["first"], comparison["second"]
    statistical = math.hypot(first["error"] or 0, second["error"] or 0)
    systematic = math.hypot(first.get("systematic") or 0, second.get("systematic") or 0)
    return Estimate(
        value=(first["value"] or 0) - (second["value"] or 0),
        error=math.hypot(statistical, systematic),
        tau_int=max(x.get("tau_int", UNCORRELATED_TAU_INT) for x in (first, second)),
    )


def _label_errors(level: LevelEntry | None) -> Mapping[str, float]:
    """Return how far a critical cascade may lie from exact fields at the kappa of its label."""
    if level is None or "systematics" not in level:
        return {}
    return level.get("kappa_cr_effect", {})


def _systematic_error(level: LevelEntry | None, name: str, label_error: float) -> float | None:
    if level is None or name not in level["observables"]:
        return None
    systematic = level["observables"][name].get("systematic")
    return math.hypot(systematic, label_error) if systematic else systematic


def add_systematic_errors(
    rows: Mapping[str, Comparison], first: LevelEntry, second: LevelEntry | None, *, is_even: bool
) -> None:
    """Give a comparison the systematic errors of both sides, and the `total_pull` with them.

    Args:
        rows: the result of `compare`, which is changed.
        first: the summary of the first ensemble.
        second: that of the second, or None if it is only a file of fields.
        is_even: whether phi -> -phi is a symmetry of the action.
    """
    # g_R repeats U4 and xi, and is far from Gaussian. Codes differ in whether they sample the sign
    # or the direction of m, on which nothing else depends.
    untested: tuple[str, ...] = ("g_R", "m", "m2_longitudinal") if is_even else ("g_R",)
    if MAGNETIZATION in first:  # m then differs only by rounding
        untested = ("m",)
    first_label, second_label = _label_errors(first), _label_errors(second)
    if first_label and second_label:  # both are critical, whatever their label is worth
        first_label = second_label = {}
    for name, row in rows.items():
        row["first"]["systematic"] = _systematic_error(first, name, first_label.get(name, 0))
        row["second"]["systematic"] = _systematic_error(second, name, second_label.get(name, 0))
        row["total_pull"] = None
        if row["pull"] is not None and name not in untested:
            difference: Any = total_difference(row)
            row["total_pull"] = difference["value"] / difference["error"]
