"""One HMC proposal and its accept/reject step, on a whole lattice or on a set of domains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from phi4rg.lattice.geometry import Field, Fields, Scalar
from phi4rg.lattice.noise import fold_each
from phi4rg.lattice.theory import Action
from phi4rg.samplers.integrators import INTEGRATORS, integrate

# Each trajectory scales dt by a uniform factor within this fraction. At a fixed length, a nearly
# free mode whose half period divides that length would keep its amplitude for ever.
JITTER = 0.1
DIVERGENT_DH = 1000.0


class Info(NamedTuple):
    """Over an update's proposals: mean min(1, exp(-dH)), mean exp(-dH), and the divergences."""

    acceptance: Any
    exp_minus_dH: Any = 1.0
    divergences: Any = 0.0


Step = Callable[[PRNGKeyArray, Field], tuple[Field, Info]]
Count = Int[Array, ""] | int


class Dynamics(NamedTuple):
    """The shape of a trajectory. Static under `jit`."""

    steps: int = 8
    integrator: str = "leapfrog"


class Options(NamedTuple):
    """What a `Sampler` tells a built-in algorithm, which takes what concerns it."""

    dynamics: Dynamics
    domain: int | None
    warm_up: Count


def propose(
    phi: Field,
    momentum: Field,
    neighbours: Callable[[Field], Field],
    frozen: Field | float,
    theory: Action,
    dt: Scalar,
    dynamics: Dynamics,
) -> tuple[Field, Field]:
    """The end of a trajectory, and each site's share of dH.

    `neighbours` gives `theory.around` over the moving sites, and `frozen` is that over the others.
    In float32 dH must be summed from these shares: two totals would cancel to noise.
    """

    def force(x: Field) -> Field:
        return theory.force(x, neighbours(x) + frozen)

    scheme = INTEGRATORS[dynamics.integrator]
    end, end_momentum = integrate(force, phi, momentum, dt, dynamics.steps, scheme)
    kinetic = (end_momentum - momentum) * (end_momentum + momentum) / 2
    hopping = theory.links(end - phi, neighbours(end) + neighbours(phi) + 2 * frozen)
    return end, kinetic + theory.potential(end) - theory.potential(phi) - hopping


def jittered(dt: Scalar, uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    """The step size of one trajectory."""
    return dt * (1 + JITTER * (2 * uniform - 1))


def metropolis(
    dH: Float[Array, "..."], uniform: Float[Array, "..."]
) -> tuple[Bool[Array, "..."], Info]:
    """Accept with probability min(1, exp(-dH)); a diverging trajectory is rejected."""
    sound = jnp.abs(dH) < DIVERGENT_DH
    weight = jnp.where(sound, jnp.exp(-jnp.maximum(dH, -60)), 0)
    return uniform < weight, Info(jnp.minimum(weight, 1), weight, (~sound).astype(dH.dtype))


def accumulate(total: Info, new: Info, count: Scalar | int) -> Info:
    """Add one of `count` equal parts to a running `Info`."""
    return Info(
        total.acceptance + new.acceptance / count,
        total.exp_minus_dH + new.exp_minus_dH / count,
        total.divergences + new.divergences,
    )


def no_info(shape: tuple[int, ...], dtype: jnp.dtype) -> Info:
    """The start of a running `Info`."""
    return Info(*(jnp.zeros(shape, dtype) for _ in Info._fields))


def split_into_legs(sweeps: Count) -> tuple[Any, Any, Any]:
    """The first quarter of a level's sweeps, the middle half, and the last quarter."""
    first, last = sweeps // 4, (sweeps + 3) // 4
    return first, sweeps - first - last, last


def repeat(
    update: Callable[[Array, PRNGKeyArray, Fields], tuple[Fields, Info]],
    keys: PRNGKeyArray,
    phis: Fields,
    sweeps: Count,
) -> tuple[Fields, Info]:
    """`update(index, keys, fields)`, `sweeps` times over a batch, with new keys each time."""

    def once(index: Array, state: tuple[Fields, Info]) -> tuple[Fields, Info]:
        fields, info = update(index, fold_each(keys, index), state[0])
        return fields, accumulate(state[1], info, sweeps)

    start = (phis, no_info((len(phis),), phis.dtype))
    return jax.lax.fori_loop(0, jnp.asarray(sweeps), once, start)
