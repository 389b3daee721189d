"""Two independent ensembles side by side: pulls, width ratios and Kolmogorov-Smirnov distances."""

import functools

import numpy as np

from phi4rg.analysis.estimates import observables_from_series, series
from phi4rg.analysis.means import Columns, Obs, estimate, mean_of, pull
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.geometry import shape_of
from phi4rg.records import Comparison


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
    return observables_from_series(series(columns), shape, mean)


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
