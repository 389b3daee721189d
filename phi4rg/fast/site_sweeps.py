"""DD-HMC of a vector field whose domains are single sites, with its overrelaxation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from phi4rg.fast.compiler import fusion_barrier, on_cpu
from phi4rg.fast.layout import for_components_first
from phi4rg.fast.random_numbers import box_muller
from phi4rg.fast.site_colours import Index, SiteColours, SiteLayout
from phi4rg.lattice.fields import Fields, Scalar
from phi4rg.lattice.random_numbers import RandomSequences, counters, key_words, to_uniform
from phi4rg.lattice.theory import Action
from phi4rg.samplers.overrelaxation import linear_force, overrelaxations, reflection_factor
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

_CPU_CHUNK_VALUES = 2**14  # an accelerator takes everything at once


def site_sweeps(
    keys: PRNGKeyArray, phis: Fields, theory: Action, dt: Scalar, sweeps: Count, dynamics: Dynamics
) -> tuple[Fields, Info]:
    """Return `ddhmc_sweeps` for nearest-neighbour links and domains of one site."""
    n, *shape, components = phis.shape
    chunk_sites = _CPU_CHUNK_VALUES // components if on_cpu() else phis.size
    layout = SiteLayout(n, tuple(shape), components, chunk_sites)
    theory = for_components_first(theory)
    table = fusion_barrier(layout.neighbour_table)

    sites_per_field = layout.chunk_rows * shape[-1] // 2  # in a chunk
    words = jax.tree.map(lambda word: jnp.tile(word, sites_per_field), key_words(keys))
    site_in_chunk = jnp.repeat(counters((sites_per_field,)), n)
    words, site_in_chunk = fusion_barrier(lambda: (words, site_in_chunk))

    def overrelax(visit: Index, colours: SiteColours) -> SiteColours:
        colour, chunk = divmod(visit % (2 * layout.chunk_count), layout.chunk_count)
        phi = layout.read(colours, colour, chunk)
        force = layout.neighbour_sum(
            colours, table, colour, chunk, lambda total: linear_force(total, theory)
        )
        factor = fusion_barrier(lambda: reflection_factor(phi, force, theory.field))
        return layout.write(colours, colour, chunk, lambda: factor * force - phi)

    def half_sweep(turn: Array, state: tuple[SiteColours, Info]) -> tuple[SiteColours, Info]:
        colour = turn & 1
        draw = turn.astype(jnp.uint32)
        # The salts of a field's sites count up from that of its first, so they are found once.
        first_salt = fusion_barrier(lambda: RandomSequences.of(words, draw, jnp.uint32(0)).salt)

        def update_chunk(chunk: Index, state: tuple[SiteColours, Info]) -> tuple[SiteColours, Info]:
            colours, total = state
            sites = site_in_chunk + chunk.astype(jnp.uint32) * np.uint32(sites_per_field)
            start = fusion_barrier(lambda: RandomSequences.of(words, draw, sites).start)
            random = RandomSequences(start, first_salt + sites)
            momentum = fusion_barrier(lambda: box_muller(random, components).astype(phis.dtype))
            jitter, coin = to_uniform(random.bits_in(range(components, components + 2)))
            step_size = fusion_barrier(lambda: jittered(dt, jitter.astype(phis.dtype)))
            phi = layout.read(colours, colour, chunk)
            frozen_sum = layout.neighbour_sum(colours, table, colour, chunk)
            end, dH = run_trajectory(
                phi, momentum, jnp.zeros_like, frozen_sum, theory, step_size, dynamics
            )
            dH = fusion_barrier(lambda: dH)
            accept, info = metropolis(dH, coin.astype(phis.dtype))
            colours = layout.write(colours, colour, chunk, lambda: jnp.where(accept, end, phi))
            return colours, accumulate_info(total, info, 2 * sweeps * layout.chunk_count)

        colours, total = jax.lax.fori_loop(0, layout.chunk_count, update_chunk, state)
        if passes := overrelaxations(theory):
            visits = 2 * passes * layout.chunk_count * colour
            colours = jax.lax.fori_loop(0, visits, overrelax, colours)
        return colours, total

    start = (layout.split(phis), empty_info(site_in_chunk.shape, phis.dtype))
    colours, by_site = jax.lax.fori_loop(0, 2 * sweeps, half_sweep, start)
    acceptance, weight, divergences = (entry.reshape(-1, n) for entry in by_site)
    return layout.merge(colours), Info(acceptance.mean(0), weight.mean(0), divergences.sum(0))
