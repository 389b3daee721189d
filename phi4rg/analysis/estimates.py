"""Means and errors by the Gamma method (pyerrors), which includes autocorrelation."""

import contextlib
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.geometry import Shape, shape_of
from phi4rg.lattice.measure import DERIVED, IDENTITIES, MEASURED
from phi4rg.records import Estimate, WeightQuality

Columns = Mapping[str, Any]

FEWEST = 5  # pyerrors needs this many samples
_OF_M: dict[str, Any] = {"abs_m": np.abs, "m2": lambda m: m**2, "m4": lambda m: m**4}
_PLAIN = [name for name in MEASURED if name not in IDENTITIES]
PRIMARY = (*_PLAIN[: _PLAIN.index("m") + 1], *_OF_M, *_PLAIN[_PLAIN.index("m") + 1 :])


@functools.cache
def library() -> Any:
    """pyerrors, which with SciPy, pandas and Matplotlib takes longer to import than JAX."""
    warnings.filterwarnings("ignore", r".*scipy\.odr", DeprecationWarning)
    import pyerrors

    return pyerrors


def series(columns: Columns) -> dict[str, np.ndarray]:
    """Each primary observable, configuration by configuration. An older run may lack some."""
    values = {name: np.asarray(column, np.float64) for name, column in columns.items()}
    values |= {name: function(values["m"]) for name, function in _OF_M.items()}
    return {name: values[name] for name in PRIMARY if name in values}


def mean_of(samples: np.ndarray, ensemble: str = "ensemble") -> Any:
    """The mean as a `pyerrors.Obs`, or as a plain number if there are too few samples."""
    samples = np.asarray(samples, np.float64)
    return library().Obs([samples], [ensemble]) if len(samples) >= FEWEST else samples.mean()


def observables(
    columns: Columns, size: int | Shape, dim: int, ensemble: str = "ensemble"
) -> dict[str, Any]:
    """Every observable as a `pyerrors.Obs`. `size` is L, or the shape of a field.

    Give the levels of one cascade the same `ensemble`: whatever is then computed from several
    levels has their correlation in its error.
    """
    means = {name: mean_of(values, ensemble) for name, values in series(columns).items()}
    return derived(means, shape_of(size, dim))


def derived(means: Mapping[str, Any], shape: Shape) -> dict[str, Any]:
    """The means, and whatever can be derived from them."""
    found = dict(means)
    with np.errstate(all="ignore"):
        for name, derive in DERIVED.items():
            with contextlib.suppress(KeyError):  # an older run may lack what it derives from
                found[name] = derive(found, shape)
    return found


def estimate(quantity: Any) -> Estimate:
    """Value, error and tau_int of an `Obs`, or of a series' mean; None for what is unknown."""
    if not isinstance(quantity, library().Obs) and np.ndim(quantity):
        if np.ndim(quantity) > 1 or not len(quantity):
            raise UserError(
                f"an array of shape {np.shape(quantity)} is no series; give one number for each "
                "configuration, in the order of the chain"
            )
        quantity = mean_of(quantity)
    if not isinstance(quantity, library().Obs):
        return {"value": float(quantity) if np.isfinite(quantity) else None, "error": None}
    if not all(np.isfinite(x).all() for x in (quantity.value, *quantity.deltas.values())):
        return {"value": None, "error": None}
    quantity.gamma_method()
    return {
        "value": float(quantity.value),
        "error": float(quantity.dvalue),
        "tau_int": float(max(quantity.e_tauint.values())),
    }


def estimates(columns: Columns, size: int | Shape, dim: int) -> dict[str, Estimate]:
    """`estimate` of every observable."""
    return {name: estimate(value) for name, value in observables(columns, size, dim).items()}


def pull(quantity: Any, expected: float = 0.0) -> float | None:
    """How many errors `quantity` lies above `expected`."""
    result = estimate(quantity)
    if result["value"] is None or not result["error"]:
        return None
    return (result["value"] - expected) / result["error"]


def tau_int(chains: np.ndarray) -> float:
    """The integrated autocorrelation time of independent chains (chain, position); 0.5 if none.

    It is taken about the mean of all the chains: each one's own would hide what is slow. The window
    is the first that is five times the sum (Madras and Sokal), or half a chain.
    """
    x = np.asarray(chains, np.float64)
    x, length = x - x.mean(), x.shape[1]
    power = (np.abs(np.fft.rfft(x, 2 * length)) ** 2).sum(0)
    covariance = np.fft.irfft(power)[: length // 2] / (length - np.arange(length // 2))
    if not covariance[0] > 0:
        return 0.5
    sums = np.cumsum(covariance / covariance[0]) - 0.5
    closed = np.flatnonzero(np.arange(len(sums)) >= 5 * sums)
    return max(0.5, float(sums[closed[0] if len(closed) else -1]))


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
