"""The spline of `flow/coupling.py` with its bins unrolled, so that the sites vectorize."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from phi4rg.flow.architecture import LARGEST_LOG, SPLINE_BOUND
from phi4rg.flow.coupling import distrax

Sites = Float[Array, "*sites"]


class _Bin(NamedTuple):
    """The knots (x, y) and the derivatives d at the two ends of a bin."""

    x0: Sites
    x1: Sites
    y0: Sites
    y1: Sites
    d0: Sites
    d1: Sites


class UnrolledSpline(distrax.Bijector):
    """A rational-quadratic spline (Durkan et al., arXiv:1906.04032), linear beyond its range.

    Widths and heights must be positive, and need no normalization. Within a bin, t runs from 0 to 1
    along x, and `mean` is the mean slope.
    """

    def __init__(self, widths: list[Sites], heights: list[Sites], slopes: list[Sites]) -> None:
        super().__init__(event_ndims_in=0)
        self._x = _knots(widths)
        self._y = _knots(heights)
        self._slopes = slopes

    def _bin_number(self, index: int) -> _Bin:
        ends = slice(index, index + 2)
        return _Bin(*self._x[ends], *self._y[ends], *self._slopes[ends])

    def _bin_holding(self, value: Sites, knots: list[Sites]) -> _Bin:
        chosen = self._bin_number(0)
        for index in range(1, len(knots) - 1):
            pairs = zip(self._bin_number(index), chosen, strict=True)
            chosen = _Bin(*(jnp.where(value >= knots[index], new, old) for new, old in pairs))
        return chosen

    def forward_and_log_det(self, x: Sites) -> tuple[Sites, Sites]:
        # Clipping first keeps every branch finite, in the gradient too.
        inside = jnp.clip(x, -SPLINE_BOUND, SPLINE_BOUND)
        x0, x1, y0, y1, d0, d1 = self._bin_holding(inside, self._x)
        t = (inside - x0) / (x1 - x0)
        mean = (y1 - y0) / (x1 - x0)
        bend = (d0 + d1 - 2 * mean) * t * (1 - t)
        y = y0 + (y1 - y0) * t * (mean * t + d0 * (1 - t)) / (mean + bend)
        return y + (x - inside) * jnp.where(x < 0, d0, d1), _log_slope(t, mean, d0, d1)

    def inverse_and_log_det(self, y: Sites) -> tuple[Sites, Sites]:
        inside = jnp.clip(y, -SPLINE_BOUND, SPLINE_BOUND)
        x0, x1, y0, y1, d0, d1 = self._bin_holding(inside, self._y)
        u = (inside - y0) / (y1 - y0)
        mean = (y1 - y0) / (x1 - x0)
        # The root of the quadratic in t, in a form whose discriminant is a sum of squares.
        tilt = d0 * (1 - u) - d1 * u
        root = jnp.sqrt(tilt**2 + 4 * mean**2 * u * (1 - u))
        t = 2 * mean * u / (tilt + 2 * mean * u + root)
        x = x0 + t * (x1 - x0) + (y - inside) / jnp.where(y < 0, d0, d1)
        return x, -_log_slope(t, mean, d0, d1)


def _knots(sizes: list[Sites]) -> list[Sites]:
    unit = 2 * SPLINE_BOUND / sum(sizes[1:], sizes[0])
    knots = [jnp.full_like(unit, -SPLINE_BOUND)]
    for size in sizes[:-1]:
        knots.append(knots[-1] + size * unit)
    return [*knots, jnp.full_like(unit, SPLINE_BOUND)]


def _log_slope(t: Sites, mean: Sites, d0: Sites, d1: Sites) -> Sites:
    numerator = d1 * t**2 + 2 * mean * t * (1 - t) + d0 * (1 - t) ** 2
    return jnp.log(numerator * (mean / (mean + (d0 + d1 - 2 * mean) * t * (1 - t))) ** 2)


def spline_then_affine(parameters: Float[Array, "parameter *sites"]) -> distrax.Bijector:
    """Return the map of `flow.coupling.spline_then_affine`, with the parameters first."""
    bins = len(parameters) // 3 - 1
    logs = jnp.clip(parameters[:-1], -LARGEST_LOG, LARGEST_LOG)
    *rows, scale = jnp.unstack(jnp.exp(logs))
    spline = UnrolledSpline(rows[:bins], rows[bins : 2 * bins], rows[2 * bins :])
    return distrax.Chain([distrax.ScalarAffine(parameters[-1], scale), spline])
