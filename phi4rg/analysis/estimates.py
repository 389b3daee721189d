"""The observables of an ensemble, from the columns that were measured on its fields."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from phi4rg.analysis.correlators import TwoPoint, condensate, has_correlator
from phi4rg.analysis.means import FEWEST, Columns, mean_of
from phi4rg.analysis.means import estimate as estimate
from phi4rg.lattice.geometry import Shape, shape_of
from phi4rg.lattice.measure import DERIVED, IDENTITIES, MEASURED, user_observable_names
from phi4rg.records import Estimate, WeightQuality

_OF_M: dict[str, Any] = {"abs_m": np.abs, "m2": lambda m: m**2, "m4": lambda m: m**4}
_PLAIN = [name for name in MEASURED if name not in IDENTITIES]
PRIMARY = (*_PLAIN[: _PLAIN.index("m") + 1], *_OF_M, *_PLAIN[_PLAIN.index("m") + 1 :])


def _is_series(column: Any) -> bool:
    return np.ndim(column) == 1 and np.asarray(column).dtype.kind in "biuf"


def series(columns: Columns) -> dict[str, np.ndarray]:
    """Each primary observable, then the user's own, field by field. An older run may lack some."""
    names = (
        *PRIMARY,
        *filter(lambda name: _is_series(columns[name]), user_observable_names(columns)),
    )
    values = {name: np.asarray(columns[name], np.float64) for name in names if name in columns}
    values |= {name: function(values["m"]) for name, function in _OF_M.items() if "m" in values}
    return {name: values[name] for name in names if name in values}


def moments(samples: Mapping[str, np.ndarray], shape: Shape, mean: Any = mean_of) -> dict[str, Any]:
    """The `mean` of each series, and whatever can be derived from those."""
    found = {name: mean(x) for name, x in samples.items()}
    if "action_density" in samples:
        found["action_density2"] = mean(samples["action_density"] ** 2)
    with np.errstate(all="ignore"):
        for name, derive in DERIVED.items():
            with contextlib.suppress(KeyError):  # an older run may lack what it derives from
                found[name] = derive(found, shape)
    if "g_R" in found and condensate(found):
        found["g_R"] = np.float64("nan")
    found.pop("action_density2", None)
    return found


def with_mass(columns: Columns, shape: Shape, mean: Any) -> tuple[dict[str, Any], TwoPoint | None]:
    """Every observable, and the correlator that the mass is from, if the columns hold one."""
    found = moments(series(columns), shape, mean)
    if not has_correlator(columns, shape):
        return found, None
    two_point = TwoPoint(columns, shape, mean)
    return found | {"mass": two_point.mass}, two_point


def observables(
    columns: Columns, size: int | Shape, dim: int, ensemble: str = "ensemble"
) -> dict[str, Any]:
    """Every observable as a `pyerrors.Obs`, or NaN if it has no value. `size` is L, or a shape.

    Give the levels of one cascade the same `ensemble`: whatever is then computed from several
    levels has their correlation in its error.
    """
    return with_mass(columns, shape_of(size, dim), functools.partial(mean_of, ensemble=ensemble))[0]


def estimates(columns: Columns, size: int | Shape, dim: int) -> dict[str, Estimate]:
    """`estimate` of every observable, then of every other column of numbers."""
    found = observables(columns, size, dim)
    found |= {name: x for name, x in columns.items() if name not in found and _is_series(x)}
    return {name: estimate(value) for name, value in found.items()}


def weight_quality(log_w: np.ndarray, sites: int) -> WeightQuality:
    """A proposal's merit: std(log w), its variance per site, and the effective sample fraction."""
    log_w = np.asarray(log_w, np.float64)
    if len(log_w) < FEWEST or not np.isfinite(log_w).all():
        return {"std": None, "variance_per_site": None, "ess": None}
    w, std = np.exp(log_w - log_w.max()), float(log_w.std(ddof=1))
    return {
        "std": std,
        "variance_per_site": std**2 / sites,
        "ess": float(w.mean() ** 2 / (w**2).mean()),
    }
