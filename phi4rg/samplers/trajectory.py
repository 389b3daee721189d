"""What the HMC samplers share: a trajectory, its accept/reject step, and the report of both."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from phi4rg.lattice.fields import Field, Fields, PerSite, Scalar, Shape
from phi4rg.lattice.random_numbers import fold_in_each
from phi4rg.lattice.theory import Action
from phi4rg.samplers.integrators import INTEGRATORS, integrate

# Each trajectory scales dt by a uniform factor within this fraction. At a fixed length, a nearly
# free mode whose half period divides that length would keep its amplitude for ever.
STEP_SIZE_JITTER = 0.1
DIVERGENCE_THRESHOLD = 1000.0  # a trajectory with a larger |dH| has blown up
_LOWEST_DH = -60  # keeps exp(-dH) finite in single precision


class Info(NamedTuple):
    """What an update reports. Each entry has shape () for one field, and (n,) for a batch.

    Attributes:
        acceptance: the mean of min(1, exp(-dH)) over the update's proposals.
        exp_minus_dH: the mean of exp(-dH), which is 1 in equilibrium.
        divergences: how many trajectories blew up, and were rejected.
    """

    acceptance: Any
    exp_minus_dH: Any = 1.0
    divergences: Any = 0.0


class Dynamics(NamedTuple):
    """The shape of a trajectory. It is static under `jit`.

    Attributes:
        steps: the number of integrator steps.
        integrator: "leapfrog", or "minimum_norm", which takes two forces a step.
    """

    steps: int = 8
    integrator: str = "leapfrog"


Step = Callable[[PRNGKeyArray, Field], tuple[Field, Info]]
Count = Int[Array, ""] | int


class Options(NamedTuple):
    """What a `Sampler` passes to the `batched` function of a built-in algorithm."""

    dynamics: Dynamics
    domain: int | None
    warm_up: Count


def run_trajectory(
    phi: Field,
    momentum: Field,
    moving_sum: Callable[[Field], Field],
    frozen_sum: Field | float,
    theory: Action,
    dt: Scalar,
    dynamics: Dynamics,
    mean: Callable[[Field], Array] = jnp.mean,
) -> tuple[Field, PerSite]:
    """Integrate Hamilton's equations for H = momentum^2 / 2 + S, with some sites held fixed.

    With a fixed magnetization, the momentum and the force lose their means over the moving sites.
    The sum of those sites then stays as it is.

    Args:
        phi: the sites that move.
        momentum: their momenta, with the same shape.
        moving_sum: gives the part of `theory.hopping_sum` that comes from the moving sites.
        frozen_sum: the part that comes from the fixed sites.
        theory: the action.
        dt: the step size.
        dynamics: the number of steps, and the integrator.
        mean: takes the mean over the sites that move together.

    Returns:
        The field at the end, and each site's share of dH. In single precision dH must be summed
        from these shares, because the difference of two totals would be mostly rounding.
    """

    def allowed_part(change: Field) -> Field:
        return change - mean(change) if theory.holds_magnetization else change

    def force(current: Field) -> Field:
        return allowed_part(theory.force(current, moving_sum(current) + frozen_sum))

    momentum = allowed_part(momentum)
    integrator = INTEGRATORS[dynamics.integrator]
    end, end_momentum = integrate(force, phi, momentum, dt, dynamics.steps, integrator)
    kinetic = theory.field.dot(end_momentum - momentum, end_momentum + momentum) / 2
    hopping = theory.hopping_term(end - phi, moving_sum(end) + moving_sum(phi) + 2 * frozen_sum)
    return end, kinetic + theory.potential(end) - theory.potential(phi) - hopping


def jittered(dt: Scalar, uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the step size of one trajectory, from a uniform random number."""
    return dt * (1 + STEP_SIZE_JITTER * (2 * uniform - 1))


def metropolis(
    dH: Float[Array, "..."], uniform: Float[Array, "..."]
) -> tuple[Bool[Array, "..."], Info]:
    """Accept with probability min(1, exp(-dH)). A divergent trajectory, or a NaN, is rejected."""
    converged = jnp.abs(dH) < DIVERGENCE_THRESHOLD
    weight = jnp.where(converged, jnp.exp(-jnp.maximum(dH, _LOWEST_DH)), 0)
    accept = uniform < weight
    return accept, Info(jnp.minimum(weight, 1), weight, (~converged).astype(dH.dtype))


def empty_info(shape: Shape, dtype: jnp.dtype) -> Info:
    """Return the zeros from which `accumulate_info` starts."""
    return Info(*(jnp.zeros(shape, dtype) for _ in Info._fields))


def accumulate_info(total: Info, new: Info, count: Scalar | int) -> Info:
    """Add one of `count` updates to a running `Info`: means are averaged, divergences summed."""
    return Info(
        total.acceptance + new.acceptance / count,
        total.exp_minus_dH + new.exp_minus_dH / count,
        total.divergences + new.divergences,
    )


def split_into_legs(sweeps: Count) -> tuple[Any, Any, Any]:
    """Split a level's sweeps into the first quarter, the middle half and the last quarter."""
    first = sweeps // 4
    last = (sweeps + 3) // 4
    return first, sweeps - first - last, last


def step_of_one_field(
    batched: Callable[..., tuple[Fields, Info]], theory: Action, dt: Scalar, options: Options
) -> Step:
    """Make the update of one field from the `batched` function of a built-in algorithm."""

    def step(key: PRNGKeyArray, phi: Field) -> tuple[Field, Info]:
        phis, info = batched(key[None], phi[None], theory, dt, 1, options)
        return phis[0], Info(*(entry[0] for entry in info))

    return step


def repeat_update(
    update: Callable[[Array, PRNGKeyArray, Fields], tuple[Fields, Info]],
    keys: PRNGKeyArray,
    phis: Fields,
    count: Count,
) -> tuple[Fields, Info]:
    """Apply `update(index, keys, phis)` to a batch `count` times, with new keys each time."""

    def once(index: Array, state: tuple[Fields, Info]) -> tuple[Fields, Info]:
        phis, total = state
        phis, info = update(index, fold_in_each(keys, index), phis)
        return phis, accumulate_info(total, info, count)

    start = (phis, empty_info((len(phis),), phis.dtype))
    return jax.lax.fori_loop(0, jnp.asarray(count), once, start)
