"""The mass of a periodic correlator: effective masses, the fit, and the choice of its window.

On a lattice of time extent T, one state contributes C(t) = amplitude cosh(mass (T/2 - t)).
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# A fit has two parameters, so three times leave one degree of freedom to judge it by.
MIN_FIT_POINTS = 3
# Neighbouring times are strongly correlated, so more of them would add little but noise.
MAX_FIT_POINTS = 8
# With fewer bins for each fitted time, the covariance matrix is too noisy to invert.
BINS_PER_FIT_POINT = 8
MIN_BINS = MIN_FIT_POINTS * BINS_PER_FIT_POINT
# One state is taken to describe a window if the p-value of its fit is above this.
MIN_P_VALUE = 0.1
# With a larger relative error, a mass is not a Gaussian estimate and is not quoted.
MAX_RELATIVE_ERROR = 0.3
# The correlator has a signal for as long as it is this many errors above zero.
SIGNAL_IN_ERRORS = 2

# The range in which masses are sought, in lattice units. Beyond it, C(t) is either flat or falls
# by e^20 in one step.
MIN_MASS_TIMES_EXTENT = 1e-3
MAX_MASS = 20.0
# This many halvings of that range reach double precision.
BISECTION_STEPS = 60
# chi^2 is minimized on a grid of masses, and again on a grid between the best one's neighbours.
# Each round gains a factor of 30, and the last leaves a relative spacing below 1e-9.
MASS_GRID_POINTS = 64
MASS_GRID_ROUNDS = 7
# A minimum of chi^2 is real if chi^2 at MAX_MASS is higher by this, well above rounding.
MIN_CHI2_DEPTH = 1e-9


class BinnedCorrelator(NamedTuple):
    """The data of a fit.

    Attributes:
        mean: C(t) for t = 0..T/2, of shape (T/2 + 1,).
        bins: nearly independent measurements of it, of shape (bins, T/2 + 1).
        extent: the time extent T.
    """

    mean: np.ndarray
    bins: np.ndarray
    extent: int


class FitWindow(NamedTuple):
    """The correlator at the fitted times, in a basis where its noise is uncorrelated.

    Attributes:
        times: the fitted times, of shape (points,).
        extent: the time extent T.
        whitening: the inverse W of the covariance's Cholesky factor, of shape (points, points).
            With it, chi^2 = |W (model - C)|^2.
        data: W C, of shape (points,).
        bin_count: the number of bins from which the covariance was estimated.
    """

    times: np.ndarray
    extent: int
    whitening: np.ndarray
    data: np.ndarray
    bin_count: int

    def model(self, mass: Any, derivative: int = 0) -> np.ndarray:
        """Return W `one_state`, or a derivative of it by the mass, of shape (*masses, points)."""
        mass = np.asarray(mass)[..., None]
        forward = self.times - self.times[0]
        backward = self.extent - self.times - self.times[0]
        terms = [(-path) ** derivative * np.exp(-mass * path) for path in (forward, backward)]
        return (terms[0] + terms[1]) @ self.whitening.T


class OneStateFit(NamedTuple):
    """A correlated fit of amplitude * `one_state`.

    Attributes:
        window: the data that were fitted.
        mass: the fitted mass.
        amplitude: the fitted amplitude, which is about C at the window's first time.
        mass_error: the error of the mass from the binned covariance. It serves to choose a window;
            the error that is quoted comes from the Gamma method.
        chi2: the minimum of chi^2.
    """

    window: FitWindow
    mass: float
    amplitude: float
    mass_error: float
    chi2: float

    @property
    def dof(self) -> int:
        """The number of degrees of freedom."""
        return len(self.window.times) - 2

    @property
    def p_value(self) -> float:
        """The chance of a larger chi^2 if one state describes the window."""
        return hotelling_p_value(self.chi2, self.dof, self.window.bin_count)

    @property
    def has_minimum(self) -> bool:
        """Whether chi^2 has a minimum. In pure noise it may fall for ever as the mass grows."""
        _, chi2_at_max_mass = _fit_amplitude(self.window, MAX_MASS)
        return bool(chi2_at_max_mass > self.chi2 + MIN_CHI2_DEPTH)

    @property
    def is_resolved(self) -> bool:
        """Whether the error is small enough for the mass to be quoted."""
        return self.mass_error < MAX_RELATIVE_ERROR * self.mass


def one_state(mass: Any, t: Any, extent: int, first: Any = 0, numpy: Any = np) -> Any:
    """Return cosh(mass (T/2 - t)), scaled to be about 1 at t = `first` so that it cannot overflow.

    `numpy` is the module that provides exp. pyerrors differentiates through `autograd.numpy`.
    """
    return numpy.exp(-mass * (t - first)) + numpy.exp(-mass * (extent - t - first))


def hotelling_p_value(chi2: float, dof: int, sample_count: int) -> float:
    """Return the p-value of a chi^2 whose covariance was estimated from this many samples.

    Such a chi^2 follows Hotelling's T^2 distribution, which is a rescaled F distribution.
    """
    import scipy.special

    covariance_dof = sample_count - dof
    f_statistic = chi2 * covariance_dof / (dof * (sample_count - 1))
    return float(scipy.special.fdtrc(dof, covariance_dof, f_statistic))


class EffectiveMasses(NamedTuple):
    """The effective mass for t = 0..T/2 - 1.

    Attributes:
        masses: the mass at which one state has the ratio C(t) / C(t + 1), or NaN if none has.
        slopes: the derivative of each mass by the logarithm of that ratio.
    """

    masses: np.ndarray
    slopes: np.ndarray


def effective_masses(correlator: np.ndarray, extent: int) -> EffectiveMasses:
    """Solve cosh(mass (T/2 - t)) / cosh(mass (T/2 - t - 1)) = C(t) / C(t + 1) by bisection.

    Args:
        correlator: C(t) for t = 0..T/2.
        extent: the time extent T.
    """
    t = np.arange(len(correlator) - 1)
    low = np.zeros(len(t))
    high = np.full(len(t), MAX_MASS)
    with np.errstate(all="ignore"):
        log_ratio = np.log(correlator[:-1] / correlator[1:])
        for _ in range(BISECTION_STEPS):
            mass = (low + high) / 2
            model_ratio = one_state(mass, t, extent, t) / one_state(mass, t + 1, extent, t)
            too_light = np.log(model_ratio) < log_ratio
            low = np.where(too_light, mass, low)
            high = np.where(too_light, high, mass)
        decays = (log_ratio > 0) & (correlator[1:] > 0)
        mass[~decays] = np.nan

        to_middle = extent / 2 - t
        log_slope_now = to_middle * np.tanh(mass * to_middle)
        log_slope_next = (to_middle - 1) * np.tanh(mass * (to_middle - 1))
        return EffectiveMasses(mass, slopes=1 / (log_slope_now - log_slope_next))


def select_window(correlator: BinnedCorrelator, first: int, last: int) -> FitWindow:
    """Pick evenly spaced times from `first` to `last`, and decorrelate the data at those times."""
    bin_count = len(correlator.bins)
    point_count = min(MAX_FIT_POINTS, bin_count // BINS_PER_FIT_POINT, last - first + 1)
    times = np.linspace(first, last, point_count).round().astype(int)
    covariance = np.cov(correlator.bins[:, times].T) / bin_count
    whitening = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
    data = whitening @ correlator.mean[times]
    return FitWindow(times, correlator.extent, whitening, data, bin_count)


def _fit_amplitude(window: FitWindow, mass: Any) -> tuple[Any, Any]:
    """Return the best amplitude and its chi^2 at a mass, or at each of an array of masses.

    The model is linear in the amplitude, so this needs no search.
    """
    model = window.model(mass)
    amplitude = model @ window.data / (model**2).sum(-1)
    residuals = amplitude[..., None] * model - window.data
    return amplitude, (residuals**2).sum(-1)


def fit_one_state(window: FitWindow) -> OneStateFit:
    """Minimize chi^2 over the mass and the amplitude.

    A search on grids needs no starting value, and is not trapped by a local minimum.
    """
    low = MIN_MASS_TIMES_EXTENT / window.extent
    high = MAX_MASS
    for _ in range(MASS_GRID_ROUNDS):
        grid = np.geomspace(low, high, MASS_GRID_POINTS)
        _, chi2 = _fit_amplitude(window, grid)
        best = int(chi2.argmin())
        low = grid[max(best - 1, 0)]
        high = grid[min(best + 1, len(grid) - 1)]
    return fit_with_mass(window, float(grid[best]))


def fit_with_mass(window: FitWindow, mass: float) -> OneStateFit:
    """Complete a fit whose best mass is already known."""
    amplitude, chi2 = _fit_amplitude(window, mass)
    # The data constrain the mass only through the change of the model that the amplitude cannot
    # imitate, which is the part of its slope orthogonal to the model itself.
    model = window.model(mass)
    slope = window.model(mass, derivative=1)
    orthogonal_slope = slope - model * (model @ slope) / (model @ model)
    sensitivity = float(amplitude * np.linalg.norm(orthogonal_slope))
    mass_error = 1 / sensitivity if sensitivity > 0 else math.inf
    return OneStateFit(window, mass, float(amplitude), mass_error, float(chi2))


def parameter_gradients(fit: OneStateFit) -> np.ndarray:
    """Return d(mass, amplitude) / dC(t) at the fitted times, of shape (2, points).

    They carry the noise of the correlator into the parameters. The gradient of chi^2 stays zero
    when C changes, so H d(parameters) = J^T W dC, where J is the Jacobian of the whitened model
    and H the Hessian of chi^2 / 2.
    """
    if not fit.has_minimum:
        raise ArithmeticError("The minimization procedure did not converge.")
    window = fit.window
    model = window.model(fit.mass)
    slope = window.model(fit.mass, derivative=1)
    curvature = window.model(fit.mass, derivative=2)
    residuals = fit.amplitude * model - window.data

    jacobian = np.stack([fit.amplitude * slope, model], axis=1)
    by_mass_twice = fit.amplitude * residuals @ curvature
    by_mass_and_amplitude = residuals @ slope
    hessian = jacobian.T @ jacobian
    hessian += [[by_mass_twice, by_mass_and_amplitude], [by_mass_and_amplitude, 0]]
    return np.linalg.solve(hessian, jacobian.T @ window.whitening)


def _last_time_with_signal(correlator: BinnedCorrelator) -> int:
    """Return the end of the window: one step after C(t) sinks into its noise, or else T/2."""
    middle = len(correlator.mean) - 1
    noise = SIGNAL_IN_ERRORS * correlator.bins.std(0) / math.sqrt(len(correlator.bins))
    times_in_noise = np.flatnonzero(correlator.mean < noise)
    if len(times_in_noise) == 0:
        return middle
    return min(middle, max(int(times_in_noise[0]) + 1, MIN_FIT_POINTS))


def _trial_starts() -> Iterator[int]:
    """Yield 0, 1, 2, 3, 4, 6, 8, 12, ..., so that a long lattice needs only a few trials."""
    yield from (0, 1)
    for doublings in itertools.count():
        yield 2 * 2**doublings
        yield 3 * 2**doublings


def _earliest_good_fit(correlator: BinnedCorrelator, last: int) -> OneStateFit | None:
    """Return the fit with the earliest start from which one state describes the data."""
    for first in _trial_starts():
        if last - first + 1 < MIN_FIT_POINTS:
            break
        fit = fit_one_state(select_window(correlator, first, last))
        if fit.p_value > MIN_P_VALUE:
            return fit
    return None


def fit_in_automatic_window(correlator: BinnedCorrelator) -> OneStateFit | None:
    """Fit one state in a window that heavier states have left, or return None if there is none.

    The earliest acceptable window still holds a few errors' worth of heavier states, so the start
    is delayed by 1 / mass. Over that delay a state of twice the mass loses a factor e against the
    lightest, and the error grows by the same factor. A weak signal gets a shorter delay.
    """
    last = _last_time_with_signal(correlator)
    earliest = _earliest_good_fit(correlator, last)
    if earliest is None or not earliest.is_resolved:
        return None
    first = int(earliest.window.times[0])
    latest_start = last + 1 - MIN_FIT_POINTS
    full_delay = min(math.ceil(1 / earliest.mass), latest_start - first, last // 2)
    for delay in (full_delay, full_delay // 2, full_delay // 4):
        fit = fit_one_state(select_window(correlator, first + delay, last))
        if fit.is_resolved:
            return fit
    return earliest
