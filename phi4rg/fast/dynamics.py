"""Molecular dynamics with as few operations and memory passes as it can have."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.fast.compiler import fusion_barrier
from phi4rg.lattice.fields import Field, Scalar
from phi4rg.lattice.theory import Action
from phi4rg.samplers.integrators import INTEGRATORS, Integrator

# Up to so many components, each finds phi.phi for itself sooner than it could read it.
_MOST_RECOMPUTED = 4

Positions = tuple[Field, Field]  # the field before the last drift, and after it


def polynomial_slope(phi: Field, theory: Action) -> Field:
    """Evaluate the derivative of the polynomial by Horner's rule."""
    if theory.field.components > 1:
        return _slope_of_vector(phi, theory)
    polynomial = theory.polynomial
    degree = max(polynomial)
    total: Any = degree * polynomial[degree]
    for power in range(degree - 1, 0, -1):
        total = total * phi
        if power in polynomial:
            total = total + power * polynomial[power]
    return total


def _slope_of_vector(phi: Field, theory: Action) -> Field:
    """Return phi times a polynomial in phi.phi, less h."""
    field = theory.field
    polynomial = theory.polynomial
    if any(power % 2 and power > 1 for power in polynomial):
        return NotImplemented
    degree = max(polynomial)

    def radial_factor() -> Field:
        square = field.dot(phi, phi)
        total = jnp.full_like(square, degree * polynomial[degree])
        for power in range(degree - 2, 0, -2):
            total = total * square + power * polynomial.get(power, 0.0)
        return total

    factor = (
        fusion_barrier(radial_factor) if field.components > _MOST_RECOMPUTED else radial_factor()
    )
    slope = field.for_each_component(factor) * phi
    if theory.has_external_field:
        slope = slope + field.pointing_along_h(jnp.full_like(factor, polynomial[1]))
    return slope


def _recurrence(integrator: Integrator, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return every drift, and for each but the first the factors of the last move and of the force.

    Where two steps meet, the last kick of one and the first kick of the next are merged.
    """
    drifts_per_step = len(integrator.drifts)
    drifts = np.tile(integrator.drifts, steps)
    kicks = np.tile(integrator.kicks[1:], steps)[:-1]
    kicks[drifts_per_step - 1 :: drifts_per_step] += integrator.kicks[0]
    return drifts, np.stack([drifts[1:] / drifts[:-1], drifts[1:] * kicks], 1)


def integrate(
    force: Callable[[Field], Field],
    phi: Field,
    momentum: Field,
    dt: Scalar,
    steps: int,
    integrator: Integrator = INTEGRATORS["leapfrog"],
) -> tuple[Field, Field]:
    """Integrate in Stoermer's form, whose state is the last two positions.

    Their difference is the momentum. A kick and the drift after it then write one array instead of
    two, and writing is what bounds the speed.
    """
    drifts, factors = _recurrence(integrator, steps)
    is_leapfrog = (factors == 1).all()
    dt_squared = dt * dt

    def kick_and_drift(positions: Positions, row: Any) -> tuple[Positions, None]:
        before, now = positions
        if is_leapfrog:
            return (now, 2 * now - before + dt_squared * force(now)), None
        return (now, now + row[0] * (now - before) + row[1] * dt_squared * force(now)), None

    def advance(positions: Positions, rows: np.ndarray) -> Positions:
        scanned = None if is_leapfrog else jnp.asarray(rows, phi.dtype)
        # Unrolled by two, the positions swap buffers without a copy; further, XLA recomputes them.
        return jax.lax.scan(kick_and_drift, positions, scanned, len(rows), unroll=2)[0]

    first = phi + float(drifts[0]) * dt * (momentum + integrator.kicks[0] * dt * force(phi))
    before, end = advance((phi, first), factors[: len(factors) // 2 * 2])
    if len(factors) % 2:
        before, end = end, fusion_barrier(lambda: advance((before, end), factors[-1:])[1])
    momentum_in_last_drift = (end - before) * (1 / (float(drifts[-1]) * dt))
    return end, momentum_in_last_drift + integrator.kicks[-1] * dt * force(end)
