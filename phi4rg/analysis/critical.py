"""The critical point and its exponents, by finite-size scaling of several sizes' curves.

At the critical coupling U4 does not depend on L, up to corrections that fall as L^-omega. There
its slope grows as L^(1/nu), and chi as L^(gamma/nu).
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from phi4rg.analysis.curves import Curve
from phi4rg.analysis.means import Obs, estimate, linear_combination, pull

# Crossings are bracketed on a grid of this many couplings.
CROSSING_GRID_POINTS = 129
# U4 is nearly linear in the coupling, so this many steps of Newton's method are ample.
NEWTON_STEPS = 5
# A difference of more than this many errors counts as real.
SIGNIFICANT_PULL = 3.0
# Each fit needs as many sizes as it has parameters.
MIN_SIZES_FOR_EXTRAPOLATION = 3
MIN_SIZES_FOR_POWER_LAW = 2

# An observable of one lattice at a value of the coupling.
Quantity = Callable[[Curve, float], Obs]


class ScalingFit(NamedTuple):
    """A result of finite-size scaling.

    Attributes:
        result: the fitted quantity, as a `pyerrors.Obs`.
        curves: the curves of the sizes that entered the fit.
    """

    result: Obs
    curves: Sequence[Curve]


class BinderCrossing(NamedTuple):
    """The coupling at which two sizes have the same U4, and that U4, both as `pyerrors.Obs`."""

    coupling: Obs
    U4: Obs


def _u4(curve: Curve, value: float, *, errors: bool = True) -> Obs:
    return curve.reweighted(value, ("m2", "m4"), errors=errors)["U4"]


def _chi(curve: Curve, value: float) -> Obs:
    return curve.reweighted(value, ("m2",))["chi"]


def _derivative(quantity: Quantity, curve: Curve, value: float) -> Obs:
    """Differentiate a quantity by the coupling, with a central difference."""
    above = quantity(curve, value + curve.step)
    below = quantity(curve, value - curve.step)
    return (above - below) / (2 * curve.step)


def _u4_slope(curve: Curve, value: float) -> Obs:
    return _derivative(_u4, curve, value)


def _at_uncertain_coupling(quantity: Quantity, curve: Curve, coupling: Obs) -> Obs:
    """Evaluate a quantity at a coupling that is a `pyerrors.Obs`, and include that error."""
    value = float(coupling)
    slope = float(_derivative(quantity, curve, value))
    return quantity(curve, value) + slope * (coupling - value)


def _all_reach(curves: Sequence[Curve], coupling: Obs) -> bool:
    return all(curve.reaches(float(coupling)) for curve in curves)


def _couplings_of_equal_u4(small: Curve, large: Curve) -> Iterator[float]:
    """Yield every coupling within reach of both curves at which their U4 is the same."""
    import scipy.optimize

    def difference(value: float) -> float:
        return _u4(large, value, errors=False) - _u4(small, value, errors=False)

    low = max(small.limits[0], large.limits[0])
    high = min(small.limits[1], large.limits[1])
    if not low < high:
        return
    grid = np.linspace(low, high, CROSSING_GRID_POINTS)
    is_negative = [difference(value) < 0 for value in grid]
    for left, right in itertools.pairwise(range(len(grid))):
        if is_negative[left] != is_negative[right]:
            root = scipy.optimize.brentq(difference, grid[left], grid[right])
            if _all_reach((small, large), root):
                yield root


def binder_crossing(small: Curve, large: Curve) -> BinderCrossing | None:
    """Find where the U4 curves of two sizes cross, or return None if they do not.

    Far from the critical point both curves are flat and cross by chance, so the larger size's must
    be significantly steeper. Of several such crossings, that nearest the universal U4 is returned,
    or else the most precise one.
    """
    crossings = []
    for root in _couplings_of_equal_u4(small, large):
        small_slope = _u4_slope(small, root)
        excess_slope = _u4_slope(large, root) - small_slope
        direction = np.sign(float(small_slope))  # U4 rises with some couplings, falls with others
        if direction * (pull(excess_slope) or 0) > SIGNIFICANT_PULL:
            # A Newton step leaves the root where it is, and gives it the error of the difference.
            coupling = root - (_u4(large, root) - _u4(small, root)) / float(excess_slope)
            crossings.append(BinderCrossing(coupling, _at_uncertain_coupling(_u4, small, coupling)))
    if small.universality is None:
        return min(crossings, key=lambda x: estimate(x.coupling)["error"] or 0, default=None)
    universal_u4 = small.universality.U4
    return min(crossings, key=lambda x: abs(float(x.U4) - universal_u4), default=None)


def leading_coefficient(design: np.ndarray, data: Sequence[Obs], weigh_by: Sequence[Obs]) -> Obs:
    """Fit data = design @ coefficients by weighted least squares, and return the first coefficient.

    Args:
        design: the design matrix, of shape (points, coefficients).
        data: one `pyerrors.Obs` for each point.
        weigh_by: for each point, the `pyerrors.Obs` whose inverse error is its weight.
    """
    weights = 1 / np.array([estimate(x)["error"] for x in weigh_by])
    solution_matrix = np.linalg.pinv(design * weights[:, None])
    return linear_combination(solution_matrix[0] * weights, data)


def _fit_dropping_small_sizes(
    fit: Callable[[Sequence[Curve]], Obs], curves: Sequence[Curve], min_sizes: int
) -> ScalingFit:
    """Fit all the curves, and drop the smallest size for as long as that changes the result."""
    result = fit(curves)
    while len(curves) > min_sizes:
        without_smallest = fit(curves[1:])
        if abs(pull(without_smallest - result) or 0) <= SIGNIFICANT_PULL:
            break
        result = without_smallest
        curves = curves[1:]
    return ScalingFit(result, curves)


def critical_point(curves: Sequence[Curve], start: float) -> ScalingFit | None:
    """Extrapolate the Binder crossings to infinite volume.

    The critical coupling is that at which U4 = U* + b L^-omega for all sizes, with U* and b free.

    Args:
        curves: the curves in ascending order of size.
        start: a first guess, such as the crossing of the two largest sizes.

    Returns:
        The critical coupling. It is None if under three sizes reach it, if the class is not known,
        and in four dimensions, where the corrections are logarithmic.
    """
    universality = curves[0].universality
    if universality is None or not universality.below_upper_critical_dimension:
        return None
    curves = [curve for curve in curves if curve.reaches(start)]
    if len(curves) < MIN_SIZES_FOR_EXTRAPOLATION:
        return None
    omega = universality.correction_exponent

    def solve(fitted: Sequence[Curve]) -> Obs:
        coupling: Obs = start
        for _ in range(NEWTON_STEPS):
            # To first order, U4(value) = slope (value - critical) + U* + b L^-omega.
            value = float(coupling)
            u4 = [_u4(curve, value) for curve in fitted]
            design = [(float(_u4_slope(curve, value)), 1, curve.size**-omega) for curve in fitted]
            coupling = value - leading_coefficient(np.array(design), u4, weigh_by=u4)
            if not _all_reach(fitted, coupling):
                break
        return coupling

    fit = _fit_dropping_small_sizes(solve, curves, MIN_SIZES_FOR_EXTRAPOLATION)
    return fit if _all_reach(fit.curves, fit.result) else None


def _log_abs(observable: Obs) -> Obs:
    return np.log(observable**2) / 2


def _power_of_size(quantity: Quantity, curves: Sequence[Curve], critical: Obs) -> ScalingFit:
    """Fit the power of L with which a quantity grows at the critical coupling."""

    def log_log_slope(fitted: Sequence[Curve]) -> Obs:
        logs = [_log_abs(_at_uncertain_coupling(quantity, curve, critical)) for curve in fitted]
        # The coupling's error is common to all sizes, so it is left out of their weights.
        logs_at_fixed_coupling = [_log_abs(quantity(curve, float(critical))) for curve in fitted]
        design = np.array([(np.log(curve.size), 1) for curve in fitted])
        return leading_coefficient(design, logs, weigh_by=logs_at_fixed_coupling)

    return _fit_dropping_small_sizes(log_log_slope, curves, MIN_SIZES_FOR_POWER_LAW)


def exponents(curves: Sequence[Curve], critical: Obs) -> dict[str, ScalingFit]:
    """Fit `nu` to the slopes of U4 and `gamma_over_nu` to chi, at the critical coupling.

    Both errors include that of `critical`.
    """
    curves = [curve for curve in curves if curve.reaches(float(critical))]
    inverse_nu = _power_of_size(_u4_slope, curves, critical)
    return {
        "nu": ScalingFit(1 / inverse_nu.result, inverse_nu.curves),
        "gamma_over_nu": _power_of_size(_chi, curves, critical),
    }
