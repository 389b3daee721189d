"""DD-HMC that changes the layout once, and runs whole trajectories within a CPU's cache."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from phi4rg.fast.compiler import column_sums, fusion_barrier, on_cpu
from phi4rg.fast.random_numbers import box_muller
from phi4rg.fast.tiling import Chunk, Colours, Tiling, inner_sum, outer_sum
from phi4rg.lattice.fields import REAL_SCALAR, Fields, Scalar
from phi4rg.lattice.random_numbers import RandomSequences, counters, key_words, to_uniform
from phi4rg.lattice.theory import Action
from phi4rg.samplers.domains import domain_shape
from phi4rg.samplers.trajectory import (
    Count,
    Dynamics,
    Info,
    accumulate_info,
    empty_info,
    jittered,
    metropolis,
    run_trajectory,
)

CPU_CHUNK_SITES = 2**13  # an accelerator takes everything at once


def ddhmc_sweeps(
    keys: PRNGKeyArray,
    phis: Fields,
    theory: Action,
    dt: Scalar,
    sweeps: Count,
    dynamics: Dynamics = Dynamics(),
    domain: int | None = None,
) -> tuple[Fields, Info]:
    """Sweep the domains of all fields together, a chunk at a time."""
    if theory.field != REAL_SCALAR:
        return NotImplemented
    shape = phis.shape[1:]
    sides = domain_shape(shape, domain, theory.reach)
    tiling = Tiling(len(phis), shape, sides, CPU_CHUNK_SITES if on_cpu() else phis.size)
    sites = math.prod(sides)
    chunk_count, _ = tiling.chunks
    domains_per_colour = math.prod(tiling.grid[1:])
    words = key_words(keys[:, None])
    neighbours = tiling.neighbours(theory.reach)

    def moving_sum(chunk: Chunk) -> Chunk:
        return theory.hopping_sum(lambda length: inner_sum(chunk, sides, length))

    def half_sweep(turn: Array, state: tuple[Colours, Info]) -> tuple[Colours, Info]:
        colours, total = state
        by_field = RandomSequences.of(
            words, turn.astype(jnp.uint32), counters((domains_per_colour,))
        )
        by_chunk = fusion_barrier(
            lambda: jax.tree.map(lambda word: word.reshape(tiling.chunks), by_field)
        )
        colour = turn & 1
        jitters, coins = to_uniform(by_chunk.bits_in(range(sites, sites + 2))).astype(phis.dtype)

        def update_chunk(colours: Colours, inputs: tuple) -> tuple[Colours, Array]:
            index, random, step_size, coin = inputs
            phi = fusion_barrier(lambda: colours[colour, index])
            momentum = fusion_barrier(lambda: box_muller(random, sites).astype(phis.dtype))
            beside = neighbours[colour, index]
            frozen_sum = theory.hopping_sum(
                lambda length: outer_sum(colours, beside, sides, length)
            )
            end, dH = run_trajectory(
                phi, momentum, moving_sum, frozen_sum, theory, step_size, dynamics
            )
            dH = column_sums(dH)
            accept, _ = metropolis(dH, coin)
            updated = jnp.where(accept, end, phi)[None, None]
            return jax.lax.dynamic_update_slice(colours, updated, (colour, index, 0, 0)), dH

        inputs = (jnp.arange(chunk_count), by_chunk, jittered(dt, jitters), coins)
        colours, dH = jax.lax.scan(update_chunk, colours, inputs)
        _, info = metropolis(dH, coins)
        return colours, accumulate_info(total, info, 2 * sweeps)

    start = (tiling.split(phis), empty_info(tiling.chunks, phis.dtype))
    colours, by_domain = jax.lax.fori_loop(0, 2 * sweeps, half_sweep, start)
    acceptance, weight, divergences = (entry.reshape(len(phis), -1).sum(1) for entry in by_domain)
    phis = tiling.merge(*colours)
    return phis, Info(acceptance / domains_per_colour, weight / domains_per_colour, divergences)
