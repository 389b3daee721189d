"""Domain-decomposed HMC: each domain runs its own trajectory, with its own accept/reject step.

The domains are coloured like a checkerboard. While the black ones are held fixed the red ones do
not interact, so they are updated side by side; then the colours swap. dH of a domain does not grow
with the lattice, so neither does the step size have to shrink.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from phi4rg.lattice.fields import Field, Fields, Scalar
from phi4rg.lattice.geometry import neighbour_sum
from phi4rg.lattice.random_numbers import (
    RandomSequences,
    box_muller,
    counters,
    key_words,
    to_uniform,
)
from phi4rg.lattice.theory import Action, periodic_hopping_sum
from phi4rg.samplers.domains import domain_shape, domain_sites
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
    run_trajectory,
)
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
    momentum = box_muller(random, phi.size).reshape(phi.shape).astype(phi.dtype)
    jitter, coin = to_uniform(random.bits_in(range(phi.size, phi.size + 2))).astype(phi.dtype)
    moving_sum = functools.partial(_hopping_sum_within, theory=theory)
    step_size = jittered(dt, jitter)
    end, dH = run_trajectory(phi, momentum, moving_sum, frozen_sum, theory, step_size, dynamics)
    accept, info = metropolis(dH.sum(), coin)
    return jnp.where(accept, end, phi), info


def update_colour(
    random: RandomSequences,
    phi: Field,
    sites: Int[Array, "domain *sides"],
    theory: Action,
    dt: Scalar,
    dynamics: Dynamics,
) -> tuple[Field, Info]:
    """Update every domain of one colour. `sites` lists their sites, as `domain_sites` does."""
    flat = phi.reshape(-1, *theory.field.site_shape)
    other_colour = flat.at[sites].set(0).reshape(phi.shape)
    frozen_sum = periodic_hopping_sum(other_colour, theory).reshape(flat.shape)

    update = functools.partial(update_domain, theory=theory, dt=dt, dynamics=dynamics)
    domains, info = jax.vmap(update)(random, flat[sites], frozen_sum[sites])

    info = Info(info.acceptance.mean(), info.exp_minus_dH.mean(), info.divergences.sum())
    return flat.at[sites].set(domains).reshape(phi.shape), info


@replaceable
def ddhmc_sweeps(
    keys: PRNGKeyArray,
    phis: Fields,
    theory: Action,
    dt: Scalar,
    sweeps: Count,
    dynamics: Dynamics = Dynamics(),
    domain: int | None = None,
) -> tuple[Fields, Info]:
    """Sweep each field of a batch `sweeps` times, with one key each. See `ddhmc`."""
    shape = theory.field.batch_lattice_shape(phis)
    sites_by_colour = jnp.asarray(domain_sites(shape, domain_shape(shape, domain, theory.reach)))
    domain_numbers = counters(sites_by_colour.shape[1:2])

    def sweep_one_field(key: PRNGKeyArray, phi: Field) -> tuple[Field, Info]:
        def half_sweep(turn: Array, state: tuple[Field, Info]) -> tuple[Field, Info]:
            phi, total = state
            random = RandomSequences.of(key_words(key), turn, domain_numbers)
            phi, info = update_colour(random, phi, sites_by_colour[turn % 2], theory, dt, dynamics)
            return phi, accumulate_info(total, info, 2 * sweeps)

        return jax.lax.fori_loop(0, 2 * sweeps, half_sweep, (phi, empty_info((), phi.dtype)))

    return jax.vmap(sweep_one_field)(keys, jnp.asarray(phis))


def ddhmc(
    theory: Action, dt: Scalar, dynamics: Dynamics = Dynamics(), domain: int | None = None
) -> Step:
    """Make the DD-HMC sweep: a trajectory on every red domain, then on every black one.

    Args:
        theory: the action to sample.
        dt: the step size, a number.
        dynamics: the number of steps, and the integrator.
        domain: the side of a domain, about 4 by default. Twice it must divide L and T.

    Returns:
        `step(key, phi) -> (phi, Info)`, for one key and one field of shape (L, ..., L, T).
    """

    def step(key: PRNGKeyArray, phi: Field) -> tuple[Field, Info]:
        phis, info = ddhmc_sweeps(key[None], phi[None], theory, dt, 1, dynamics, domain)
        return phis[0], Info(*(entry[0] for entry in info))

    return step


def batched(
    keys: PRNGKeyArray, phis: Fields, theory: Action, dt: Scalar, sweeps: Count, options: Options
) -> tuple[Fields, Info]:
    """Run `ddhmc_sweeps`. Domains are so small that they never need warming up."""
    return ddhmc_sweeps(keys, phis, theory, dt, sweeps, options.dynamics, options.domain)
