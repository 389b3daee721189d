"""Hybrid Monte Carlo on the whole lattice."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from phi4rg.lattice import random_numbers
from phi4rg.lattice.fields import Field, Fields, Scalar
from phi4rg.lattice.fixed_magnetization import with_magnetization
from phi4rg.lattice.theory import Action, periodic_hopping_sum
from phi4rg.samplers.trajectory import (
    Count,
    Dynamics,
    Info,
    Options,
    Step,
    jittered,
    metropolis,
    repeat_update,
    run_trajectory,
)

_RARE_DH = 2.0  # four standard deviations of dH in equilibrium, at 80% acceptance
_BLOWN_UP_DH_PER_SITE = 0.1


def hmc(
    theory: Action,
    dt: Scalar,
    dynamics: Dynamics = Dynamics(),
    warm_up: Bool[Array, ""] | bool = False,
) -> Step:
    """Make the HMC update: one trajectory, accepted with probability min(1, exp(-dH)).

    Args:
        theory: the action to sample.
        dt: the step size, a number.
        dynamics: the number of steps, and the integrator.
        warm_up: also accept a dH that is too large to occur in equilibrium, unless the field blew
            up. Far from equilibrium dH grows with the volume, and every trajectory would be
            rejected. This is not exact, so ordinary updates must follow.

    Returns:
        `step(key, phi) -> (phi, Info)`, for one key and one field of shape (L, ..., L, T).
    """
    hopping_sum = functools.partial(periodic_hopping_sum, theory=theory)

    def step(key: PRNGKeyArray, phi: Field) -> tuple[Field, Info]:
        momentum = random_numbers.normal(key, 0, phi.shape).astype(phi.dtype)
        jitter, coin = random_numbers.uniform(key, 1, (2,)).astype(phi.dtype)
        step_size = jittered(dt, jitter)
        end, dH = run_trajectory(phi, momentum, hopping_sum, 0.0, theory, step_size, dynamics)
        accept, info = metropolis(dH.sum(), coin)
        forced = warm_up & (dH.sum() > _RARE_DH) & (dH.mean() < _BLOWN_UP_DH_PER_SITE)
        info = info._replace(divergences=jnp.where(forced, 0, info.divergences))
        if theory.magnetization is not None:  # rounding would make m wander
            end = with_magnetization(end[None], theory.magnetization)[0]
        return jnp.where(accept | forced, end, phi), info

    return step


def batched(
    keys: PRNGKeyArray, phis: Fields, theory: Action, dt: Scalar, sweeps: Count, options: Options
) -> tuple[Fields, Info]:
    """Run `sweeps` trajectories on each field. The first `options.warm_up` of them warm up."""

    def update(index: Array, keys: PRNGKeyArray, phis: Fields) -> tuple[Fields, Info]:
        step = hmc(theory, dt, options.dynamics, warm_up=index < options.warm_up)
        return jax.vmap(step)(keys, phis)

    return repeat_update(update, keys, phis, sweeps)
