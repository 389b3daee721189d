"""Red-black domain-decomposed HMC: every domain of one colour runs its own trajectory."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from phi4rg.lattice import noise
from phi4rg.lattice.fusion import apart, column_sums, on_cpu
from phi4rg.lattice.geometry import Field, Fields, Scalar
from phi4rg.lattice.theory import Action
from phi4rg.samplers import domains
from phi4rg.samplers.domains import Chunk, Tiling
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

CPU_CHUNK_SITES = 2**13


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
        chunk_sites = CPU_CHUNK_SITES if on_cpu() else phis.size
    tiling = Tiling(len(phis), shape, len(shape), sides, chunk_sites)
    sites, (chunks, _) = math.prod(sides), tiling.chunks
    words = noise.key_words(keys[:, None])
    beside, count = tiling.beside(reach), math.prod(tiling.grid[1:])

    def inside(x: Chunk) -> Chunk:
        return theory.around(lambda r: domains.inner_sum(x, sides, r))

    def half_sweep(turn: Array, state: tuple[Array, Info]) -> tuple[Array, Info]:
        streams = noise.Streams.of(words, turn.astype(jnp.uint32), noise.counters((count,)))
        cells = apart(lambda: jax.tree.map(lambda x: x.reshape(tiling.chunks), streams))
        colour = turn & 1
        jitter, coin = noise.to_uniform(cells.rows(range(sites, sites + 2))).astype(phis.dtype)

        def update(colours: Array, chunk: tuple) -> tuple[Array, Array]:
            index, own, step_size, coin = chunk
            phi = apart(lambda: colours[colour, index])
            momentum = apart(lambda: own.normal(sites).astype(phis.dtype))
            others = beside[colour, index]
            outside = theory.around(lambda r: domains.outer_sum(colours, others, sides, r))
            end, dH = propose(phi, momentum, inside, outside, theory, step_size, dynamics)
            dH = column_sums(dH)
            moved = jnp.where(metropolis(dH, coin)[0], end, phi)[None, None]
            return jax.lax.dynamic_update_slice(colours, moved, (colour, index, 0, 0)), dH

        each = (jnp.arange(chunks), cells, jittered(dt, jitter), coin)
        colours, dH = jax.lax.scan(update, state[0], each)
        return colours, accumulate(state[1], metropolis(dH, coin)[1], 2 * sweeps)

    start = (tiling.split(phis), no_info(tiling.chunks, phis.dtype))
    colours, total = jax.lax.fori_loop(0, 2 * sweeps, half_sweep, start)
    accepted, weight, diverged = (x.reshape(len(phis), -1).sum(1) for x in total)
    return tiling.merge(*colours), Info(accepted / count, weight / count, diverged)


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
