"""Domain-decomposed HMC: each domain runs its own trajectory, with its own accept/reject step.

The domains are coloured like a checkerboard. While the black ones are held fixed the red ones do
not interact, so they are updated side by side; then the colours swap. dH of a domain does not grow
with the lattice, so neither does the step size have to shrink.

With several components, a sweep ends with overrelaxation of the same domains. With a fixed
magnetization each domain keeps its sum, and every sweep lays the checkerboard out at a new place.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from phi4rg.lattice.fields import Field, Fields, Scalar
from phi4rg.lattice.fixed_magnetization import with_magnetization
from phi4rg.lattice.geometry import neighbour_sum
from phi4rg.lattice.random_numbers import (
    RandomSequences,
    box_muller,
    counters,
    fold_in_each,
    key_words,
    to_uniform,
)
from phi4rg.lattice.theory import Action, periodic_hopping_sum
from phi4rg.samplers.domains import domain_shape, domain_sites, dynamics_of_domain
from phi4rg.samplers.overrelaxation import overrelax_domain, overrelaxations, site_turns
from phi4rg.samplers.restraint import admitted_moves
from phi4rg.samplers.trajectory import (
    Count,
    Dynamics,
    Info,
    Options,
    Step,
    accumulate_info,
    empty_info,
    jittered,
    metropolis,
    repeat_update,
    run_trajectory,
    step_of_one_field,
)
from phi4rg.samplers.translations import random_offsets, translate
from phi4rg.switch import replaceable


def _hopping_sum_within(phi: Field, theory: Action) -> Field:
    """Return the hopping sum over the sites of one domain, as if all others were zero."""
    dim = theory.field.dim(phi)
    reach = theory.reach
    padded = jnp.pad(phi, [(reach, reach)] * dim + [(0, 0)] * (phi.ndim - dim))
    total = theory.hopping_sum(lambda length: neighbour_sum(padded, length, dim))
    return total[(slice(reach, -reach),) * dim]


def update_domain(
    random: RandomSequences,
    phi: Field,
    frozen_sum: Field,
    theory: Action,
    dt: Scalar,
    dynamics: Dynamics,
) -> tuple[Field, Info]:
    """Run one HMC trajectory on one domain, and accept or reject it.

    `phi` holds the domain's sites, and `frozen_sum` the hopping sum over their fixed neighbours.
    """
    field = theory.field
    by_component = box_muller(random, phi.size).reshape(-1, *field.lattice_shape(phi))
    momentum = field.join_components(by_component)[0].astype(phi.dtype)
    jitter, coin = to_uniform(random.bits_in(range(phi.size, phi.size + 2))).astype(phi.dtype)
    moving_sum = functools.partial(_hopping_sum_within, theory=theory)
    step_size = jittered(dt, jitter)
    end, dH = run_trajectory(phi, momentum, moving_sum, frozen_sum, theory, step_size, dynamics)
    accept, info = metropolis(dH.sum(), coin)
    return jnp.where(accept, end, phi), info


def update_colour(
    update: Callable[[Fields, Fields], tuple[Fields, Any]],
    phi: Field,
    sites: Int[Array, "domain *sides"],
    theory: Action,
) -> tuple[Field, Any]:
    """Update every domain of one colour, while those of the other are held fixed.

    Args:
        update: `update(domains, frozen_sums)` returns the new domains, and anything to report.
        phi: the whole field.
        sites: the sites of those domains, as `domain_sites` lists them.
        theory: the action.
    """
    flat = phi.reshape(-1, *theory.field.site_shape)
    other_colour = flat.at[sites].set(0).reshape(phi.shape)
    frozen_sum = periodic_hopping_sum(other_colour, theory).reshape(flat.shape)
    domains, report = update(flat[sites], frozen_sum[sites])
    return flat.at[sites].set(domains).reshape(phi.shape), report


@replaceable
def ddhmc_sweeps(
    keys: PRNGKeyArray,
    phis: Fields,
    theory: Action,
    dt: Scalar,
    sweeps: Count,
    dynamics: Dynamics = Dynamics(),
    domain: int | None = None,
    restrained_to: Scalar | None = None,
) -> tuple[Fields, Info]:
    """Sweep each field of a batch `sweeps` times, with one key each. See `ddhmc`.

    With `restrained_to`, the `restraint` keeps the magnetization close to that value.
    """
    shape = theory.field.batch_lattice_shape(phis)
    sides = domain_shape(shape, domain, theory)
    dynamics = dynamics_of_domain(dynamics, sides, theory)
    sites_by_colour = jnp.asarray(domain_sites(shape, sides))
    domain_numbers = counters(sites_by_colour.shape[1:2])
    trajectories = jax.vmap(
        functools.partial(update_domain, theory=theory, dt=dt, dynamics=dynamics)
    )
    moving_sum = functools.partial(_hopping_sum_within, theory=theory)

    def overrelax_colour(turn: Array, phi: Field) -> Field:
        colour = turn % 2
        turns = jnp.asarray(site_turns(sides, theory.reach))[colour]

        def overrelax(phi: Field, frozen_sum: Field) -> tuple[Field, None]:
            return overrelax_domain(phi, moving_sum, frozen_sum, turns, theory), None

        return update_colour(jax.vmap(overrelax), phi, sites_by_colour[colour], theory)[0]

    def sweep_one_field(key: PRNGKeyArray, phi: Field) -> tuple[Field, Info]:
        def half_sweep(turn: Array, state: tuple[Field, Info]) -> tuple[Field, Info]:
            phi, total = state
            random = RandomSequences.of(key_words(key), turn, domain_numbers)

            def update(before: Fields, frozen_sums: Fields) -> tuple[Fields, Info]:
                after, info = trajectories(random, before, frozen_sums)
                if restrained_to is None:
                    return after, info
                changes = (after - before).reshape(len(after), -1).sum(1)
                excess = jnp.sum(phi - restrained_to)
                admitted = admitted_moves(key, turn, changes, excess, phi.size)
                return jax.vmap(jnp.where)(admitted, after, before), info

            phi, info = update_colour(update, phi, sites_by_colour[turn % 2], theory)
            info = Info(info.acceptance.mean(), info.exp_minus_dH.mean(), info.divergences.sum())
            if count := overrelaxations(theory):
                # They follow the black domains, which have the odd turns.
                phi = jax.lax.fori_loop(0, 2 * count * (turn % 2), overrelax_colour, phi)
            return phi, accumulate_info(total, info, 2 * sweeps)

        return jax.lax.fori_loop(0, 2 * sweeps, half_sweep, (phi, empty_info((), phi.dtype)))

    return jax.vmap(sweep_one_field)(keys, jnp.asarray(phis))


def ddhmc(
    theory: Action, dt: Scalar, dynamics: Dynamics = Dynamics(), domain: int | None = None
) -> Step:
    """Make the DD-HMC sweep: a trajectory on every red domain, then on every black one.

    With several components and an O(N)-symmetric potential, a few passes of overrelaxation follow.

    Args:
        theory: the action to sample.
        dt: the step size, a number.
        dynamics: the number of steps, and the integrator.
        domain: the side of a domain, about 4 by default. Twice it must divide L and T.

    Returns:
        `step(key, phi) -> (phi, Info)`, for one key and one field of shape (L, ..., L, T).
    """
    return step_of_one_field(batched, theory, dt, Options(dynamics, domain, warm_up=0))


def batched(
    keys: PRNGKeyArray, phis: Fields, theory: Action, dt: Scalar, sweeps: Count, options: Options
) -> tuple[Fields, Info]:
    """Run `ddhmc_sweeps`. Domains are so small that they never need warming up."""
    if not theory.holds_magnetization:
        return ddhmc_sweeps(keys, phis, theory, dt, sweeps, options.dynamics, options.domain)

    def sweep_elsewhere(_: Array, keys: PRNGKeyArray, phis: Fields) -> tuple[Fields, Info]:
        offsets = random_offsets(fold_in_each(keys, 0), phis.shape[1:])
        moved = translate(phis, offsets)
        moved, info = conserving_sweep(fold_in_each(keys, 1), moved, theory, dt, options)
        return translate(moved, -offsets), info

    return repeat_update(sweep_elsewhere, keys, phis, sweeps)


def conserving_sweep(
    keys: PRNGKeyArray, phis: Fields, theory: Action, dt: Scalar, options: Options
) -> tuple[Fields, Info]:
    """Sweep once at a fixed magnetization, and take out what rounding has added to m."""
    assert theory.magnetization is not None
    phis, info = ddhmc_sweeps(keys, phis, theory, dt, 1, options.dynamics, options.domain)
    return with_magnetization(phis, theory.magnetization), info
