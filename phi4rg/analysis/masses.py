"""The decay rate of a periodic correlator, and the window of times in which to fit it."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

FEWEST_POINTS, _MOST_POINTS = 3, 8
_BINS_PER_POINT = 8  # with fewer, the covariance is too noisy to invert
FEWEST_BINS = FEWEST_POINTS * _BINS_PER_POINT
_ACCEPTED = 0.1  # p-value
_LARGEST_ERROR = 0.3  # relative; beyond it a mass is no Gaussian estimate
_HEAVIEST, _BISECTIONS, _GRID, _REFINEMENTS = 20.0, 60, 64, 4


class Window(NamedTuple):
    """A correlated fit at these `times`. `whiten` is the inverse of the covariance's root."""

    times: np.ndarray
    whiten: np.ndarray
    mass: float
    amplitude: float
    error: float
    chi2: float
    p_value: float


def one_state(mass: Any, t: Any, extent: int, first: Any = 0, xp: Any = np) -> Any:
    """cosh(mass (T/2 - t)), in a form that is about 1 at t = `first` and cannot overflow."""
    return xp.exp(-mass * (t - first)) + xp.exp(-mass * (extent - t - first))


def effective_masses(values: np.ndarray, extent: int) -> tuple[np.ndarray, np.ndarray]:
    """The mass at which one state has each C(t) / C(t + 1), or NaN; and d mass / d log ratio."""
    t = np.arange(len(values) - 1)
    near, far = extent / 2 - t, extent / 2 - t - 1
    with np.errstate(all="ignore"):
        decay = np.log(values[:-1] / values[1:])
        low, high = np.zeros(len(t)), np.full(len(t), _HEAVIEST)
        for _ in range(_BISECTIONS):
            mass = (low + high) / 2
            ratio = one_state(mass, t, extent, t) / one_state(mass, t + 1, extent, t)
            low, high = np.where(np.log(ratio) < decay, (mass, high), (low, mass))
        mass[~((decay > 0) & (values[1:] > 0))] = np.nan
        return mass, 1 / (near * np.tanh(mass * near) - far * np.tanh(mass * far))


def fit_window(values: np.ndarray, bins: np.ndarray, extent: int, first: int, last: int) -> Window:
    """One state's fit to `values` from `first` to `last`; the scatter of `bins` is their noise."""
    import scipy.special

    count = min(_MOST_POINTS, len(bins) // _BINS_PER_POINT, last - first + 1)
    times = np.linspace(first, last, count).round().astype(int)
    root = np.linalg.cholesky(np.cov(bins[:, times].T) / len(bins))
    whiten = np.tril(np.linalg.inv(root))
    data, low, high = whiten @ values[times], 1e-3 / extent, _HEAVIEST
    for _ in range(_REFINEMENTS):
        masses = np.geomspace(low, high, _GRID)
        shapes = one_state(masses[:, None], times, extent, first) @ whiten.T
        amplitudes = shapes @ data / (shapes**2).sum(1)
        chi2 = ((amplitudes[:, None] * shapes - data) ** 2).sum(1)
        best = int(chi2.argmin())
        low, high = masses[max(0, best - 1)], masses[min(_GRID - 1, best + 1)]
    mass, shape, amplitude = float(masses[best]), shapes[best], float(amplitudes[best])
    slope = whiten @ one_state(mass + 1e-20j, times, extent, first).imag * 1e20
    across = amplitude * np.linalg.norm(slope - shape * (shape @ slope) / (shape @ shape))
    # Hotelling's T^2: the covariance is itself an estimate.
    freedom, spare = count - 2, len(bins) - count + 2
    p = scipy.special.fdtrc(freedom, spare, chi2[best] * spare / (freedom * (len(bins) - 1)))
    error = 1 / float(across) if across > 0 else math.inf
    return Window(times, whiten, mass, amplitude, error, float(chi2[best]), float(p))


def _starts() -> Iterator[int]:
    """0, 1, 2, 3, 4, 6, 8, 12, ..."""
    yield from (0, 1)
    for power in range(16):
        yield from (2 << power, 3 << power)


def choose_window(values: np.ndarray, bins: np.ndarray, extent: int) -> Window | None:
    """A start 1 / mass after the first that one state fits, as far as the signal allows.

    The first acceptable window still holds a few errors' worth of heavier states. Over the margin
    a state of twice the mass loses a factor e against the lightest, and the error gains one.
    """
    lost = np.flatnonzero(values < 2 * bins.std(0) / math.sqrt(len(bins)))
    last = int(min(len(values) - 1, max(lost[0] + 1, FEWEST_POINTS) if len(lost) else extent))
    latest, found = last + 1 - FEWEST_POINTS, None
    for first in itertools.takewhile(lambda first: first <= latest, _starts()):
        if (fit := fit_window(values, bins, extent, first, last)).p_value > _ACCEPTED:
            found = fit
            break
    if found is None or not _resolved(found):
        return None
    margin = min(math.ceil(1 / found.mass), latest - first, last // 2)
    for shift in (margin, margin // 2, margin // 4):
        if _resolved(fit := fit_window(values, bins, extent, first + shift, last)):
            return fit
    return found


def _resolved(fit: Window) -> bool:
    return fit.error < _LARGEST_ERROR * fit.mass
