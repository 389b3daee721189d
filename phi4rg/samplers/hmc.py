"""Hybrid Monte Carlo on the whole lattice."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from phi4rg.lattice import noise
from phi4rg.lattice.geometry import Field, Fields, Scalar, neighbour_sum
from phi4rg.lattice.theory import Action
from phi4rg.samplers.trajectory import (
    Count,
    Dynamics,
    Info,
    Options,
    Step,
    jittered,
    metropolis,
    propose,
    repeat,
)

_RARE_DH = 2.0  # four standard deviations at 80% acceptance


def hmc(
    theory: Action,
    dt: Scalar,
    dynamics: Dynamics = Dynamics(),
    warm_up: Bool[Array, ""] | bool = False,
) -> Step:
    """One trajectory with one accept/reject step.

    Out of equilibrium dH grows with the volume, and every trajectory is rejected at a step size
    that is right in equilibrium. `warm_up` therefore also accepts a dH too large to occur in
    equilibrium, unless the field blew up. That is not exact, so ordinary steps must follow.
    """

    def around(x: Field) -> Field:
        return theory.around(lambda r: neighbour_sum(x, r))

    def step(key: PRNGKeyArray, phi: Field) -> tuple[Field, Info]:
        momentum = noise.normal(key, 0, phi.shape).astype(phi.dtype)
        jitter, coin = noise.uniform(key, 1, (2,)).astype(phi.dtype)
        end, dH = propose(phi, momentum, around, 0.0, theory, jittered(dt, jitter), dynamics)
        accept, info = metropolis(dH.sum(), coin)
        forced = warm_up & (dH.sum() > _RARE_DH) & (dH.mean() < 0.1)
        info = info._replace(divergences=jnp.where(forced, 0, info.divergences))
        return jnp.where(accept | forced, end, phi), info

    return step


def batched(
    keys: PRNGKeyArray, phis: Fields, theory: Action, dt: Scalar, sweeps: Count, options: Options
) -> tuple[Fields, Info]:
    """`sweeps` trajectories of each field, of which the first `options.warm_up` warm up."""

    def update(index: Array, own: PRNGKeyArray, fields: Fields) -> tuple[Fields, Info]:
        return jax.vmap(hmc(theory, dt, options.dynamics, index < options.warm_up))(own, fields)

    return repeat(update, keys, phis, sweeps)
