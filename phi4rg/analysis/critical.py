"""The critical point and its exponents, from the reweighted curves of several sizes."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from phi4rg.analysis.means import estimate, pull
from phi4rg.analysis.reweighting import Curve
from phi4rg.lattice.ising import CORRECTION_EXPONENT, ISING, scales

_GRID, _NEWTON_STEPS = 129, 5
_SIGNIFICANT = 3.0
Quantity = Callable[[Curve, float], Any]


class Fit(NamedTuple):
    """A `pyerrors.Obs`, and the curves that it comes from."""

    result: Any
    curves: Sequence[Curve]


def _u4(curve: Curve, value: float, *, errors: bool = True) -> Any:
    return curve.reweighted(value, ("m2", "m4"), errors=errors)["U4"]


def _chi(curve: Curve, value: float) -> Any:
    return curve.reweighted(value, ("m2",))["chi"]


def _slope(curve: Curve, value: float, quantity: Quantity = _u4) -> Any:
    above, below = (quantity(curve, value + sign * curve.step) for sign in (1, -1))
    return (above - below) / (2 * curve.step)


def _at(quantity: Quantity, curve: Curve, coupling: Any) -> Any:
    """A quantity at a coupling that has an error of its own."""
    value = float(coupling)
    return quantity(curve, value) + float(_slope(curve, value, quantity)) * (coupling - value)


def crossing(small: Curve, large: Curve) -> tuple[Any, Any] | None:
    """The coupling and U4 at which two sizes agree, where both curves reach.

    Far from the critical point they are flat and cross by chance, so the larger size's must be
    significantly the steeper. Of several such crossings, that nearest the Ising U4 counts.
    """

    def gap(value: float) -> float:
        return _u4(large, value, errors=False) - _u4(small, value, errors=False)

    low, high = max(small.limits[0], large.limits[0]), min(small.limits[1], large.limits[1])
    grid = [(x, gap(x)) for x in np.linspace(low, high, _GRID if low < high else 0)]
    found = []
    for (left, before), (right, after) in itertools.pairwise(grid):
        if (before < 0) == (after < 0):
            continue
        root = optimize.brentq(gap, left, right)
        if not (small.reaches(root) and large.reaches(root)):
            continue
        gentle, steep = _slope(small, root), _slope(large, root)
        if np.sign(float(gentle)) * (pull(steep - gentle) or 0) > _SIGNIFICANT:
            coupling = root - (_u4(large, root) - _u4(small, root)) / float(steep - gentle)
            found.append((coupling, _at(_u4, small, coupling)))
    ising = ISING[len(small.shape)].U4
    return min(found, key=lambda pair: abs(float(pair[1]) - ising), default=None)


def _first_parameter(design: np.ndarray, data: Sequence[Any], errors: Sequence[Any]) -> Any:
    """That of a linear fit, weighted by the errors of the `Obs` in `errors`."""
    weights = np.array([1 / estimate(x)["error"] for x in errors])  # type: ignore[operator]
    shares = np.linalg.pinv(design * weights[:, None])[0] * weights
    return sum(float(share) * x for share, x in zip(shares, data, strict=True))


def _stable(fit: Callable[[Sequence[Curve]], Any], curves: Sequence[Curve], fewest: int) -> Fit:
    """The fit without the smallest sizes, as long as leaving one out changes it significantly."""
    result = fit(curves)
    while len(curves) > fewest:
        fewer = fit(curves[1:])
        if abs(pull(fewer - result) or 0) <= _SIGNIFICANT:
            break
        result, curves = fewer, curves[1:]
    return Fit(result, curves)


def critical_point(curves: Sequence[Curve], start: float) -> Fit | None:
    """The limit of the crossings: the coupling at which U4 is U* + b L^-omega, with U* and b free.

    It needs three sizes that reach it. `start` is the crossing of the largest.
    """
    dim, curves = len(curves[0].shape), [curve for curve in curves if curve.reaches(start)]
    if len(curves) < 3 or not scales(dim):
        return None

    def fit(some: Sequence[Curve]) -> Any:
        point: Any = start
        for _ in range(_NEWTON_STEPS):
            value = float(point)
            u4 = [_u4(curve, value) for curve in some]
            rows = [(_slope(x, value), 1, x.shape[0] ** -CORRECTION_EXPONENT[dim]) for x in some]
            point = value - _first_parameter(np.array(rows, float), u4, u4)
            if not all(curve.reaches(float(point)) for curve in some):
                break
        return point

    found = _stable(fit, curves, 3)
    return found if all(x.reaches(float(found.result)) for x in found.curves) else None


def _power(quantity: Quantity, curves: Sequence[Curve], point: Any) -> Fit:
    """The power of L with which a quantity grows at the critical point."""

    def fit(some: Sequence[Curve]) -> Any:
        logs = [np.log(_at(quantity, curve, point) ** 2) / 2 for curve in some]
        own = [np.log(quantity(curve, float(point)) ** 2) for curve in some]
        return _first_parameter(np.array([(np.log(x.shape[0]), 1) for x in some]), logs, own)

    return _stable(fit, curves, 2)


def exponents(curves: Sequence[Curve], point: Any) -> dict[str, Fit]:
    """nu from the slopes of U4, and gamma/nu from chi. Both include the error of `point`."""
    curves = [curve for curve in curves if curve.reaches(float(point))]
    thermal = _power(_slope, curves, point)
    return {
        "nu": thermal._replace(result=1 / thermal.result),
        "gamma_over_nu": _power(_chi, curves, point),
    }
