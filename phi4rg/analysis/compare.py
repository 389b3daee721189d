"""Two independent ensembles side by side: pulls, width ratios and KS distances."""

import functools

import numpy as np

from phi4rg.analysis.estimates import moments, series
from phi4rg.analysis.means import Columns, estimate, mean_of, pull
from phi4rg.lattice.geometry import Shape, shape_of
from phi4rg.records import Comparison


def ks_distance(first: np.ndarray, second: np.ndarray) -> float:
    """The largest gap between two empirical distribution functions."""
    import scipy.stats

    return float(scipy.stats.ks_2samp(first, second, method="asymp").statistic)


def distributions(columns: Columns) -> dict[str, np.ndarray]:
    """Every observable that a single configuration has a value of."""
    values = series(columns)
    return values | {"kurtosis": values["phi4"] / values["phi2"] ** 2}


def compare(first: Columns, second: Columns, size: int | Shape, dim: int) -> dict[str, Comparison]:
    """For each observable both estimates, (first - second) / error, std / std and the KS distance.

    Some, like U4, exist only for a whole ensemble, and have no width or distance.
    """
    means = [
        moments(series(columns), shape_of(size, dim), functools.partial(mean_of, ensemble=name))
        for name, columns in (("first", first), ("second", second))
    ]
    samples = [distributions(columns) for columns in (first, second)]
    rows = {}
    for name in (name for name in means[0] if name in means[1]):
        one, other = estimate(means[0][name]), estimate(means[1][name])
        known = None not in (one["error"], other["error"])
        distance = pull(means[0][name] - means[1][name]) if known else None
        row = Comparison(first=one, second=other, pull=distance, width_ratio=None, ks=None)
        a, b = (values.get("m2" if name == "chi" else name) for values in samples)
        if known and a is not None and b is not None and b.std() > 0:
            row |= {"width_ratio": float(a.std(ddof=1) / b.std(ddof=1)), "ks": ks_distance(a, b)}
        rows[name] = row
    return rows
