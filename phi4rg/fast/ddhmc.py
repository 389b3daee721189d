"""DD-HMC that changes the layout once, and runs whole trajectories within a CPU's cache."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from phi4rg.fast.compiler import column_sums, fusion_barrier, on_cpu, row_sums
from phi4rg.fast.layout import for_components_first
from phi4rg.fast.random_numbers import box_muller
from phi4rg.fast.site_sweeps import site_sweeps
from phi4rg.fast.tiling import Chunk, Colours, Tiling, inner_sum, outer_sum
from phi4rg.lattice.fields import Fields, Scalar
from phi4rg.lattice.random_numbers import RandomSequences, counters, key_words, to_uniform
from phi4rg.lattice.theory import Action
from phi4rg.samplers.domains import domain_shape, dynamics_of_domain, is_single_vector
from phi4rg.samplers.overrelaxation import overrelax_domain, overrelaxations, site_turns
from phi4rg.samplers.restraint import admitted_moves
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

_State = tuple[Colours, Info, Any]  # the last is each field's M - M_0 under a restraint, or None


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
    """Sweep the domains of all fields together, a chunk at a time."""
    shape = theory.field.batch_lattice_shape(phis)
    sides = domain_shape(shape, domain, theory)
    dynamics = dynamics_of_domain(dynamics, sides, theory)
    if is_single_vector(sides, theory):
        return site_sweeps(keys, phis, theory, dt, sweeps, dynamics)

    site_shape = theory.field.site_shape
    theory = for_components_first(theory)
    chunk_sites = CPU_CHUNK_SITES if on_cpu() else phis.size
    tiling = Tiling(len(phis), shape, sides, chunk_sites, site_shape)
    sites = tiling.rows
    chunk_count, columns = tiling.chunks
    domains_per_colour = math.prod(tiling.grid[1:])
    words = key_words(keys[:, None])
    neighbours = tiling.neighbours(theory.reach)

    def by_component(chunk: Chunk) -> Array:
        return chunk.reshape(*site_shape, -1, columns)

    def moving_sum(phi: Array) -> Array:
        chunk = phi.reshape(sites, columns)
        total = by_component(theory.hopping_sum(lambda length: inner_sum(chunk, sides, length)))
        # Fused into a scalar product, these gathers would not be vectorized.
        return fusion_barrier(lambda: total) if site_shape else total

    def domain_mean(phi: Array) -> Array:
        return column_sums(phi) * (1 / sites)

    def read(colours: Colours, colour: Array, index: Array) -> tuple[Array, Array]:
        """Return the domains of one chunk, and the hopping sum over the sites around them."""
        phi = fusion_barrier(lambda: colours[colour, index])
        beside = neighbours[colour, index]
        frozen_sum = theory.hopping_sum(lambda length: outer_sum(colours, beside, sides, length))
        return by_component(phi), by_component(frozen_sum)

    def write(colours: Colours, colour: Array, index: Array, phi: Array) -> Colours:
        chunk = phi.reshape(1, 1, sites, columns)
        return jax.lax.dynamic_update_slice(colours, chunk, (colour, index, 0, 0))

    def overrelax(visit: Array, colours: Colours) -> Colours:
        colour, index = divmod(visit % (2 * chunk_count), chunk_count)
        turns = jnp.asarray(site_turns(sides, theory.reach)).reshape(2, -1, 1)[colour]
        phi, frozen_sum = read(colours, colour, index)
        reflected = overrelax_domain(phi, moving_sum, frozen_sum, turns, theory)
        return write(colours, colour, index, reflected)

    def move_chunk(
        colours: Colours, colour: Array, index: Array, random: Any, step_size: Array, coin: Array
    ) -> tuple[Array, Array, Array]:
        """Return a chunk's domains before and after their accept/reject steps, and their dH."""
        momentum = by_component(
            fusion_barrier(lambda: box_muller(random, sites).astype(phis.dtype))
        )
        phi, frozen_sum = read(colours, colour, index)
        end, dH = run_trajectory(
            phi, momentum, moving_sum, frozen_sum, theory, step_size, dynamics, domain_mean
        )
        dH = column_sums(dH)
        accept, _ = metropolis(dH, coin)
        return phi, jnp.where(accept, end, phi), dH

    def update_under_restraint(
        colours: Colours, excess: Array, turn: Array, inputs: tuple
    ) -> tuple[Colours, Array, Array]:
        """Move all domains of a colour aside, and write back those that the restraint admits."""
        colour = turn & 1

        def move(inputs: tuple) -> tuple[Array, Array, Array]:
            phi, moved, dH = move_chunk(colours, colour, *inputs)
            moved = fusion_barrier(lambda: moved)
            return moved, column_sums(moved - phi), dH

        moved, changes, dH = jax.lax.map(move, inputs)
        changes = changes.reshape(len(phis), -1)
        admit = jax.vmap(admitted_moves, (0, None, 0, 0, None))
        admitted = fusion_barrier(lambda: admit(keys, turn, changes, excess, math.prod(shape)))

        def write_chunk(colours: Colours, inputs: tuple) -> tuple[Colours, None]:
            index, is_admitted, moved = inputs
            phi = fusion_barrier(lambda: jnp.where(is_admitted, moved, colours[colour, index]))
            return write(colours, colour, index, phi), None

        by_chunk = (jnp.arange(chunk_count), admitted.reshape(tiling.chunks), moved)
        colours, _ = jax.lax.scan(write_chunk, colours, by_chunk)
        return colours, excess + jnp.where(admitted, changes, 0).sum(1), dH

    def half_sweep(turn: Array, state: _State) -> _State:
        colours, total, excess = state
        by_field = RandomSequences.of(
            words, turn.astype(jnp.uint32), counters((domains_per_colour,))
        )
        by_chunk = fusion_barrier(
            lambda: jax.tree.map(lambda word: word.reshape(tiling.chunks), by_field)
        )
        colour = turn & 1
        jitters, coins = to_uniform(by_chunk.bits_in(range(sites, sites + 2))).astype(phis.dtype)

        def update_chunk(colours: Colours, inputs: tuple) -> tuple[Colours, Array]:
            _, moved, dH = move_chunk(colours, colour, *inputs)
            return write(colours, colour, inputs[0], moved), dH

        inputs = (jnp.arange(chunk_count), by_chunk, jittered(dt, jitters), coins)
        if restrained_to is None:
            colours, dH = jax.lax.scan(update_chunk, colours, inputs)
        else:
            colours, excess, dH = update_under_restraint(colours, excess, turn, inputs)
        if passes := overrelaxations(theory):
            colours = jax.lax.fori_loop(0, 2 * passes * chunk_count * colour, overrelax, colours)
        _, info = metropolis(dH, coins)
        return colours, accumulate_info(total, info, 2 * sweeps), excess

    excess = None
    if restrained_to is not None:
        excess = row_sums((phis - restrained_to).reshape(len(phis), -1))
    start = (tiling.split(phis), empty_info(tiling.chunks, phis.dtype), excess)
    colours, by_domain, _ = jax.lax.fori_loop(0, 2 * sweeps, half_sweep, start)
    acceptance, weight, divergences = (entry.reshape(len(phis), -1).sum(1) for entry in by_domain)
    phis = tiling.merge(*colours)
    return phis, Info(acceptance / domains_per_colour, weight / domains_per_colour, divergences)
