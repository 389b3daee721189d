"""Means and errors by the Gamma method (pyerrors), which includes autocorrelation."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.records import Estimate

Columns = Mapping[str, Any]

FEWEST = 5  # pyerrors needs this many samples
_WINDOW_FACTOR = 2.0  # Wolff's S, as pyerrors sets it
_VALUES_AT_ONCE = 2**21


@functools.cache
def library() -> Any:
    """pyerrors, which with SciPy, pandas and Matplotlib takes longer to import than JAX."""
    warnings.filterwarnings("ignore", r".*scipy\.odr", DeprecationWarning)
    import pyerrors

    return pyerrors


def mean_of(samples: np.ndarray, ensemble: str = "ensemble") -> Any:
    """The mean as a `pyerrors.Obs`, or as a plain number if there are too few samples."""
    samples = np.asarray(samples, np.float64)
    return library().Obs([samples], [ensemble]) if len(samples) >= FEWEST else samples.mean()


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


def column_errors(samples: np.ndarray) -> np.ndarray:
    """The error of each column's mean, as pyerrors gives it at a millisecond a column."""
    pieces = np.array_split(samples, min(samples.shape[1], 1 + samples.size // _VALUES_AT_ONCE), 1)
    return np.concatenate([_gamma_errors(x - x.mean(0)) for x in pieces])


def _gamma_errors(deltas: np.ndarray) -> np.ndarray:
    """Wolff, hep-lat/0306017, equations 31, 49, 51 and 52."""
    n, lags = len(deltas), np.arange(len(deltas) // 2)[:, None]
    power = np.abs(np.fft.rfft(deltas, 2 * n, 0)) ** 2
    gamma = np.fft.irfft(power, axis=0)[: n // 2] / (n - lags)
    with np.errstate(all="ignore"):
        sums = np.maximum(np.cumsum(gamma / gamma[0], 0) - 0.5, 0.5 + 1e-15)[1:]
        decay = _WINDOW_FACTOR / np.log((2 * sums + 1) / (2 * sums - 1))
        closed = np.exp(-lags[1:] / decay) < decay / np.sqrt(lags[1:] * n)
    closed[-1] = True
    window = 1 + closed.argmax(0)
    tau = sums[window - 1, np.arange(len(window))] * (1 + (2 * window + 1) / n)
    return np.where(gamma[0] == 0, 0, np.sqrt(2 * tau * gamma[0] / n))
