"""Field values at which the potential is too steep for the integrator.

A trajectory through such a value blows up and is rejected, so no sweep would ever move it.
"""

import functools
import math

import jax
import jax.numpy as jnp

from phi4rg.lattice.fields import Fields, PerField, Scalar
from phi4rg.lattice.potentials import FIELD_GRID, derivative
from phi4rg.lattice.theory import Action
from phi4rg.samplers.integrators import INTEGRATORS
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import STEP_SIZE_JITTER

# Both are actions of one site above its minimum. A value that costs less than the first belongs to
# the equilibrium, and is never replaced. Trajectories now and then pass values up to the second.
_EQUILIBRIUM_ACTION = 10.0
_VISITED_ACTION = 12.0
_STABILITY_MARGIN = 0.8


def _stability_limit(sampler: Sampler) -> float:
    """Return the largest frequency times dt that the sampler bears. A user's has no known limit."""
    if not sampler.is_built_in:
        return math.inf
    return INTEGRATORS[sampler.dynamics.integrator].stability / (1 + STEP_SIZE_JITTER)


def max_stable_curvature(sampler: Sampler, dt: Scalar) -> Scalar:
    """Return the largest V''(phi) that the sampler integrates stably at this dt, with a margin."""
    limit = _stability_limit(sampler)
    return limit if math.isinf(limit) else (_STABILITY_MARGIN * limit / dt) ** 2


@functools.partial(jax.jit, static_argnums=1)
def _max_visited_curvature(theory: Action, dim: int) -> Scalar:
    values = jnp.asarray(FIELD_GRID)
    density = theory.constant_field_density(values, dim)
    # Each further component adds about a half to the action of a site.
    visited_action = _VISITED_ACTION + (theory.field.components - 1) / 2
    visited = density < jnp.nanmin(density) + visited_action
    return jnp.where(visited, derivative(theory.along().slope, values), 2).max()


def max_stable_step_size(sampler: Sampler, theory: Action, dim: int) -> float:
    """Return the dt that is still stable at every value which a trajectory passes now and then.

    A small domain in a steep potential keeps its acceptance well beyond that, but diverges often.
    """
    return _stability_limit(sampler) / math.sqrt(_max_visited_curvature(theory, dim))


def replace_outliers(
    phis: Fields, theory: Action, max_curvature: Scalar, enabled: Scalar | bool = True
) -> tuple[Fields, PerField]:
    """Put each outlier at the classical minimum of its sign, or of its direction.

    An outlier is rare in equilibrium, and either steeper than `max_curvature` or beyond
    `theory.field_range`. Returns the batch, and how many sites of each field were replaced.
    """
    dim = len(theory.field.batch_lattice_shape(phis))
    values = jnp.asarray(FIELD_GRID)
    density = theory.constant_field_density(values, dim)
    lowest_density = jnp.where(jnp.isnan(density), jnp.inf, density).min()
    usual = density < lowest_density + _EQUILIBRIUM_ACTION
    low, high = theory.field_range(dim)
    curvature = derivative(theory.along().slope, values)
    stable = (curvature < max_curvature) & (low <= values) & (values <= high)
    allowed = usual | stable
    lowest_allowed = jnp.where(allowed, values, jnp.inf).min()
    highest_allowed = jnp.where(allowed, values, -jnp.inf).max()

    field = theory.field
    minimum, _ = theory.classical_minimum(dim)
    if field.components == 1:
        is_outside = (phis < lowest_allowed) | (phis > highest_allowed)
        directions = jnp.sign(phis)
    else:
        squares = field.dot(phis, phis)
        is_outside = squares > jnp.maximum(-lowest_allowed, highest_allowed) ** 2
        directions = phis * field.for_each_component(jax.lax.rsqrt(squares))
    is_outlier = jnp.logical_and(enabled, is_outside)
    replacement = (directions * jnp.abs(minimum)).astype(phis.dtype)
    counts = is_outlier.reshape(len(phis), -1).sum(1, dtype=phis.dtype)
    return jnp.where(field.for_each_component(is_outlier), replacement, phis), counts
