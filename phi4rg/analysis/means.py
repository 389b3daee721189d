"""Means and their errors by the Gamma method, which includes autocorrelation.

The method is that of U. Wolff, hep-lat/0306017, and the package pyerrors implements it.
"""

import functools
import importlib
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from phi4rg.errors import UserError
from phi4rg.records import Estimate

# Measurements by name. Each has shape (n,), with the fields in the order of their chain.
Columns = Mapping[str, Any]
# A `pyerrors.Obs`, or a plain number where there is no error. pyerrors is imported too late for
# an annotation to name its class.
Obs: TypeAlias = Any

# The fewest samples from which pyerrors estimates an error.
FEWEST_SAMPLES = 5
# The integrated autocorrelation time of independent samples.
UNCORRELATED_TAU_INT = 0.5
# Wolff's parameter S, which sets the length of the summation window. This is pyerrors' default.
WOLFF_WINDOW_FACTOR = 2.0
# Madras and Sokal sum the autocorrelation function up to this many times tau_int.
SOKAL_WINDOW_FACTOR = 5
# `column_errors` transforms about this many numbers at a time, which bounds its memory.
VALUES_PER_FFT = 2**21


@functools.cache
def import_pyerrors() -> Any:
    """Import and return pyerrors.

    It is imported on first use because, with SciPy, pandas and Matplotlib, it takes longer than
    JAX.
    """
    _import_deprecated_scipy_odr()
    import pyerrors

    return pyerrors


def _import_deprecated_scipy_odr() -> None:
    """Import scipy.odr, which pyerrors needs, without its DeprecationWarning.

    This may run in a background thread. `warnings.catch_warnings` would then undo whatever another
    thread did to the filters meanwhile, so one filter is added and that same filter is removed.
    """
    importlib.import_module("scipy")  # first, so that the filter is in place for less time
    warnings.filterwarnings("ignore", r".*scipy\.odr", DeprecationWarning)
    filters: Any = warnings.filters
    added_filter = filters[0]
    try:
        importlib.import_module("scipy.odr")
    finally:
        if added_filter in filters:
            filters.remove(added_filter)


def mean_of(samples: np.ndarray, ensemble: str = "ensemble") -> Obs:
    """Return the mean of a series as a `pyerrors.Obs`, or as a number if it is too short.

    Args:
        samples: one value for each field, of shape (n,).
        ensemble: the name of the chain. pyerrors treats means of one name as correlated.
    """
    samples = np.asarray(samples, np.float64)
    if len(samples) < FEWEST_SAMPLES:
        return samples.mean()
    with np.errstate(invalid="ignore"):  # a series that is not finite gets no estimate later
        return import_pyerrors().Obs([samples], [ensemble])


def linear_combination(coefficients: Iterable[Any], observables: Iterable[Obs]) -> Obs:
    """Return sum_i coefficient_i observable_i, whose error includes their correlation."""
    terms = zip(coefficients, observables, strict=True)
    return sum(float(coefficient) * observable for coefficient, observable in terms)


def response(observable: Obs, conjugate: np.ndarray) -> float:
    """Return the covariance of an observable with a series X.

    If X = -dS/dg, this is the derivative of the observable by the coupling g.

    Args:
        observable: a `pyerrors.Obs` of one ensemble of n fields.
        conjugate: X on those fields or on their ancestors. Entries after the first n are ignored.
    """
    (fluctuations,) = observable.deltas.values()
    paired = conjugate[: len(fluctuations)]
    return float(np.mean(fluctuations * (paired - paired.mean())))


def estimate(quantity: Any) -> Estimate:
    """Compute the value, the error and the autocorrelation time of an observable.

    The error of a mean is sqrt(2 tau_int variance / n), with tau_int from the Gamma method.

    Args:
        quantity: a `pyerrors.Obs`; or a series of shape (n,) in the order of its chain, whose mean
            is then estimated; or a plain number.

    Returns:
        A dict with `value`, `error` and, where a chain gave the error, `tau_int` in configurations.
        What cannot be estimated is None: the error of a plain number or of under five samples,
        and both entries of a quantity that is not finite.
    """
    obs_class = import_pyerrors().Obs
    if not isinstance(quantity, obs_class) and np.ndim(quantity) > 0:
        quantity = mean_of(_require_series(quantity))
    if not isinstance(quantity, obs_class):
        value = float(quantity) if np.isfinite(quantity) else None
        return {"value": value, "error": None}
    if not _is_finite(quantity):
        return {"value": None, "error": None}
    quantity.gamma_method()
    result: Estimate = {"value": float(quantity.value), "error": float(quantity.dvalue)}
    if quantity.e_tauint:  # a number with a stated error, such as a published one, has no chain
        result["tau_int"] = float(max(quantity.e_tauint.values()))
    return result


def _require_series(array: Any) -> Any:
    if np.ndim(array) > 1 or len(array) == 0:
        raise UserError(
            f"an array of shape {np.shape(array)} is no series; give one number for each "
            "configuration, in the order of the chain"
        )
    return array


def _is_finite(observable: Obs) -> bool:
    """Whether the value and all the fluctuations of a `pyerrors.Obs` are finite."""
    parts = (observable.value, *observable.deltas.values())
    return all(np.isfinite(part).all() for part in parts)


def pull(quantity: Any, expected: float = 0.0) -> float | None:
    """Return (value - expected) / error of anything that `estimate` takes, or None if unknown."""
    result = estimate(quantity)
    if result["value"] is None or not result["error"]:
        return None
    return (result["value"] - expected) / result["error"]


def tau_int(chains: np.ndarray) -> float:
    """Return the integrated autocorrelation time of independent chains, which is at least 0.5.

    Fluctuations are taken about the mean of all the chains, because subtracting each chain's mean
    would hide the slowest modes. The sum ends at the first lag that is five times the sum so far
    (Madras and Sokal), or at half the length of a chain.

    Args:
        chains: one observable along each chain, of shape (chains, length).
    """
    chains = np.asarray(chains, np.float64)
    length = chains.shape[1]
    lags = np.arange(length // 2)
    # Padding to twice the length keeps the FFT from wrapping a chain's end around to its start.
    power = (np.abs(np.fft.rfft(chains - chains.mean(), 2 * length)) ** 2).sum(0)
    autocovariance = np.fft.irfft(power)[: len(lags)] / (length - lags)
    if not autocovariance[0] > 0:
        return UNCORRELATED_TAU_INT
    tau_by_window = np.cumsum(autocovariance / autocovariance[0]) - 0.5
    long_enough = np.flatnonzero(lags >= SOKAL_WINDOW_FACTOR * tau_by_window)
    window = long_enough[0] if len(long_enough) else -1
    return max(UNCORRELATED_TAU_INT, float(tau_by_window[window]))


def column_errors(samples: np.ndarray) -> np.ndarray:
    """Return the error of the mean of each column of an array (n, columns).

    The result is that of pyerrors, which takes a millisecond for each column. A correlator has
    thousands of columns, so here they are treated all at once.
    """
    piece_count = min(samples.shape[1], 1 + samples.size // VALUES_PER_FFT)
    pieces = np.array_split(samples, piece_count, axis=1)
    return np.concatenate([_gamma_method(piece - piece.mean(0)) for piece in pieces])


def _gamma_method(fluctuations: np.ndarray) -> np.ndarray:
    """Return each column's error from its fluctuations (n, columns). The equations are Wolff's."""
    n, column_count = fluctuations.shape
    lags = np.arange(n // 2)[:, None]
    power = np.abs(np.fft.rfft(fluctuations, 2 * n, axis=0)) ** 2
    gamma = np.fft.irfft(power, axis=0)[: n // 2] / (n - lags)  # the autocovariance, Eq. 31

    # Row k of these arrays belongs to the window W = k + 1.
    windows = lags[1:]
    with np.errstate(all="ignore"):
        tau_by_window = np.cumsum(gamma / gamma[0], axis=0)[1:] - 0.5
        tau_by_window = np.maximum(tau_by_window, 0.5 + 1e-15)  # keeps the logarithm finite
        ratio = (2 * tau_by_window + 1) / (2 * tau_by_window - 1)
        decay_time = WOLFF_WINDOW_FACTOR / np.log(ratio)  # Eq. 51
        long_enough = np.exp(-windows / decay_time) < decay_time / np.sqrt(windows * n)  # Eq. 52
    long_enough[-1] = True
    window = 1 + long_enough.argmax(0)

    bias_correction = 1 + (2 * window + 1) / n  # Eq. 49
    tau = tau_by_window[window - 1, np.arange(column_count)] * bias_correction
    variance = gamma[0]
    return np.where(variance == 0, 0, np.sqrt(2 * tau * variance / n))
