"""The elementwise map of a coupling: a rational-quadratic spline, then an affine layer."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from phi4rg.errors import UserError
from phi4rg.flow.architecture import BOUND, LARGEST_LOG

try:
    import distrax
except (AttributeError, ImportError) as error:
    # The two packages install into one folder, and the stable one does not work with current JAX.
    raise UserError(
        f"distrax cannot be imported ({error}), most likely because tensorflow-probability has "
        "overwritten tfp-nightly; run\n"
        "pip uninstall -y tensorflow-probability tfp-nightly && pip install tfp-nightly"
    ) from error

Sites = Float[Array, "*sites"]


class Spline(distrax.Bijector):
    """A monotonic spline on [-BOUND, BOUND], linear outside (Durkan et al., arXiv:1906.04032).

    It is `distrax.RationalQuadraticSpline` with the bins along the first axis and unrolled, so
    that the sites vectorize. Widths and heights are positive and need no normalization.
    """

    def __init__(self, widths: list[Sites], heights: list[Sites], slopes: list[Sites]) -> None:
        super().__init__(event_ndims_in=0)
        self._x, self._y, self._slopes = _knots(widths), _knots(heights), slopes

    def _bin(self, value: Sites, knots: list[Sites]) -> list[Sites]:
        """x, y and slope at both ends of the bin that holds `value`."""
        rows = (self._x, self._y, self._slopes)
        ends = [row[side] for row in rows for side in (0, 1)]
        for k in range(1, len(knots) - 1):
            further = [row[k + side] for row in rows for side in (0, 1)]
            ends = [jnp.where(value >= knots[k], a, b) for a, b in zip(further, ends, strict=True)]
        return ends

    def forward_and_log_det(self, x: Sites) -> tuple[Sites, Sites]:
        # Clipping first keeps every branch finite, in the gradient too.
        inside = jnp.clip(x, -BOUND, BOUND)
        x0, x1, y0, y1, d0, d1 = self._bin(inside, self._x)
        t, mean = (inside - x0) / (x1 - x0), (y1 - y0) / (x1 - x0)
        bend = (d0 + d1 - 2 * mean) * t * (1 - t)
        y = y0 + (y1 - y0) * t * (mean * t + d0 * (1 - t)) / (mean + bend)
        return y + (x - inside) * jnp.where(x < 0, d0, d1), _log_slope(t, mean, d0, d1)

    def inverse_and_log_det(self, y: Sites) -> tuple[Sites, Sites]:
        inside = jnp.clip(y, -BOUND, BOUND)
        x0, x1, y0, y1, d0, d1 = self._bin(inside, self._y)
        u, mean = (inside - y0) / (y1 - y0), (y1 - y0) / (x1 - x0)
        # The root of the quadratic in t, in a form whose discriminant is a sum of squares.
        tilt = d0 * (1 - u) - d1 * u
        root = jnp.sqrt(tilt**2 + 4 * mean**2 * u * (1 - u))
        t = 2 * mean * u / (tilt + 2 * mean * u + root)
        x = x0 + t * (x1 - x0) + (y - inside) / jnp.where(y < 0, d0, d1)
        return x, -_log_slope(t, mean, d0, d1)


def _knots(sizes: list[Sites]) -> list[Sites]:
    unit = 2 * BOUND / sum(sizes[1:], sizes[0])
    knots = [jnp.full_like(unit, -BOUND)]
    for size in sizes[:-1]:
        knots.append(knots[-1] + size * unit)
    return [*knots, jnp.full_like(unit, BOUND)]


def _log_slope(t: Sites, mean: Sites, d0: Sites, d1: Sites) -> Sites:
    numerator = d1 * t**2 + 2 * mean * t * (1 - t) + d0 * (1 - t) ** 2
    return jnp.log(numerator * (mean / (mean + (d0 + d1 - 2 * mean) * t * (1 - t))) ** 2)


def spline_then_affine(parameters: Float[Array, "parameter *sites"]) -> distrax.Bijector:
    """The map of (log widths, log heights, log slopes, log scale, shift); 0 is the identity."""
    bins = len(parameters) // 3 - 1
    logs = jnp.clip(parameters[:-1], -LARGEST_LOG, LARGEST_LOG)
    *rows, scale = jnp.unstack(jnp.exp(logs))
    spline = Spline(rows[:bins], rows[bins : 2 * bins], rows[2 * bins :])
    return distrax.Chain([distrax.ScalarAffine(parameters[-1], scale), spline])
