"""Replacing the values of a proposal from which no trajectory would ever be accepted."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.geometry import Fields, Scalar
from phi4rg.lattice.potentials import GRID, derivative
from phi4rg.lattice.theory import Action
from phi4rg.samplers.integrators import INTEGRATORS
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import JITTER

_RARE_ACTION = 10.0  # of one site; what costs less belongs to the equilibrium, and is kept
_VISITED_ACTION = 12.0
_MARGIN = 0.8


def _stability(sampler: Sampler) -> float:
    """The largest frequency times dt that its trajectories bear; unknown for a user's own."""
    if getattr(sampler, "factory", sampler) is not None:
        return float("inf")
    return INTEGRATORS[sampler.dynamics.integrator].stability / (1 + JITTER)


def stiffest(sampler: Sampler, dt: Scalar) -> Scalar:
    """The largest curvature that its trajectories integrate stably, with a margin."""
    limit = _stability(sampler)
    return limit if math.isinf(limit) else (_MARGIN * limit / dt) ** 2


@functools.partial(jax.jit, static_argnums=1)
def _steepest(theory: Action, dim: int) -> Scalar:
    grid = jnp.asarray(GRID)
    heights = theory.uniform(grid, dim)
    reached = heights < jnp.nanmin(heights) + _VISITED_ACTION
    return jnp.where(reached, derivative(theory.slope, grid), 2).max()


def longest_step(sampler: Sampler, theory: Action, dim: int) -> float:
    """The dt that is still stable at every value which a trajectory passes now and then.

    A small domain in a steep potential keeps its acceptance well beyond that, but diverges often.
    """
    return _stability(sampler) / math.sqrt(_steepest(theory, dim))


def tame(
    fields: Fields, theory: Action, curvature: Scalar, on: Scalar
) -> tuple[Fields, Float[Array, " n"]]:
    """Fields with each outlier at the classical minimum of its sign, and how many each had."""
    grid, dim = jnp.asarray(GRID), fields.ndim - 1
    heights, (low, high) = theory.uniform(grid, dim), theory.field_range(dim)
    usual = heights < jnp.where(jnp.isnan(heights), jnp.inf, heights).min() + _RARE_ACTION
    movable = (derivative(theory.slope, grid) < curvature) & (low <= grid) & (grid <= high)
    below, above = jnp.where(usual | movable, np.stack([-GRID, GRID]), -jnp.inf).max(1)
    wild = jnp.logical_and(on, (fields < -below) | (fields > above))
    calm = jnp.sign(fields) * jnp.abs(theory.well(dim)[0])
    count = wild.reshape(len(fields), -1).sum(1, dtype=fields.dtype)
    return jnp.where(wild, calm.astype(fields.dtype), fields), count
