"""Red-black domain-decomposed HMC: every domain of one colour runs its own trajectory."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from phi4rg.lattice import noise
from phi4rg.lattice.geometry import Field, Fields, Scalar
from phi4rg.lattice.theory import Action
from phi4rg.samplers import domains
from phi4rg.samplers.domains import Chunk, Colour, Tiling
from phi4rg.samplers.trajectory import (
    Count,
    Dynamics,
    Info,
    Options,
    Step,
    accumulate,
    jittered,
    metropolis,
    no_info,
    propose,
)

CPU_CHUNK_SITES = 2**14


def ddhmc_sweeps(
    keys: PRNGKeyArray,
    phis: Fields,
    theory: Action,
    dt: Scalar,
    sweeps: Count,
    dynamics: Dynamics = Dynamics(),
    domain: int | None = None,
    chunk_sites: int | None = None,
) -> tuple[Fields, Info]:
    """`sweeps` sweeps of a batch of fields, with one key each, changing the layout only once.

    `chunk_sites` sites are worked on at a time: by default what fits a CPU's cache, and
    everything on an accelerator. It does not change any random number.
    """
    shape, reach = phis.shape[1:], theory.reach
    sides = domains.domain_shape(shape, domain, reach)
    if chunk_sites is None:
        chunk_sites = CPU_CHUNK_SITES if jax.default_backend() == "cpu" else phis.size
    tiling = Tiling(len(phis), shape, len(shape), sides, chunk_sites)
    sites = math.prod(sides)
    low, high = (tiling.per_column(word) for word in noise.key_words(keys))
    first_counter = tiling.domain_index() * (sites + 2)

    def inside(x: Chunk) -> Chunk:
        return theory.around(domains.inner_neighbours(x, reach))

    def half_sweep(turn: Array, moving: Colour, frozen: Colour) -> tuple[Colour, Info]:
        def draw(words: tuple[Array, Array], counter: Array) -> Array:
            return noise.bits(words, turn.astype(jnp.uint32), counter)

        def update(chunk: tuple) -> tuple[Chunk, Info]:
            phi, faces, words, counter, step_size, coin = chunk
            random = draw(words, counter + noise.counters((*sides, 1)))
            momentum = noise.to_normal(random).astype(phi.dtype)
            outside = theory.around(lambda r: domains.spread_faces(faces, sides, r))
            end, dH = propose(phi, momentum, inside, outside, theory, step_size, dynamics)
            accept, info = metropolis(domains.sum_over_domain(dH), coin)
            return jnp.where(accept, end, phi), info

        jitter, coin = (
            noise.to_uniform(draw((low, high), first_counter + sites + extra)).astype(phis.dtype)
            for extra in (0, 1)
        )
        faces = tiling.facing(frozen, turn % 2, reach)
        return jax.lax.map(
            update, (moving, faces, (low, high), first_counter, jittered(dt, jitter), coin)
        )

    def turn_over(turn: Array, state: tuple[Colour, Colour, Info]) -> tuple[Colour, Colour, Info]:
        moving, frozen, total = state
        moved, info = half_sweep(turn, moving, frozen)
        return frozen, moved, accumulate(total, info, 2 * sweeps)

    start = (*tiling.split(phis), no_info(tiling.chunks, phis.dtype))
    red, black, total = jax.lax.fori_loop(0, 2 * jnp.asarray(sweeps), turn_over, start)
    accepted, weight, diverged = (x.reshape(len(phis), -1).sum(1) for x in total)
    count = math.prod(tiling.grid[1:])
    return tiling.merge(red, black), Info(accepted / count, weight / count, diverged)


def ddhmc(
    theory: Action, dt: Scalar, dynamics: Dynamics = Dynamics(), domain: int | None = None
) -> Step:
    """One sweep: a trajectory on every red domain, then on every black one."""

    def step(key: PRNGKeyArray, phi: Field) -> tuple[Field, Info]:
        phis, info = ddhmc_sweeps(key[None], phi[None], theory, dt, 1, dynamics, domain)
        return phis[0], Info(*(x[0] for x in info))

    return step


def batched(
    keys: PRNGKeyArray, phis: Fields, theory: Action, dt: Scalar, sweeps: Count, options: Options
) -> tuple[Fields, Info]:
    """`ddhmc_sweeps`. Domains are small enough never to need warming up."""
    return ddhmc_sweeps(keys, phis, theory, dt, sweeps, options.dynamics, options.domain)
