"""Direct sampling, as many short Markov chains of one fixed length.

Configuration i is position i % length of chain i // length, and each chain starts afresh from
its own key. A run can therefore be extended, or shared between hosts, chain by chain.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.analysis.means import tau_int
from phi4rg.drivers.blocks import Block, cut, filled, gather, in_groups
from phi4rg.drivers.devices import CPU_BLOCK_SITES, Devices
from phi4rg.drivers.walkers import STRETCH, Chains, Lattice
from phi4rg.lattice.classical import check_bounded, phase_starting_values
from phi4rg.lattice.noise import keys_for
from phi4rg.lattice.theory import Action
from phi4rg.samplers.sampler import Factory, Sampler, as_sampler

SHORTEST, LONGEST = STRETCH, 4096
BURN_IN_TAUS, THIN_TAUS = 20, 3
ACCEPTANCE = 0.8
_PILOT_MOST_STRIDE = 1024
_BURN_IN_LEGS = 2


class ChainPlan(NamedTuple):
    """The frozen settings of every chain. `tau_int`, in updates, is the pilot's, if one ran."""

    dt: float
    burn_in: int
    thin: int
    length: int
    tau_int: float | None = None
    settled: bool = True


def chains_per_device(lattice: Lattice, devices: Devices) -> int:
    """As many as fill one block at the shortest chain length."""
    return max(1, devices.rows(lattice.shape) // SHORTEST)


def _pilot_tau(
    walkers: Chains, dt: float, count: int, tick: Callable[[int], Any]
) -> tuple[float, bool]:
    """tau_int of the slowest even observable, from ever longer runs until one resolves it."""
    small, stride = walkers.stretch == STRETCH, 1
    resolved = 3.0 if small else 2.0
    while True:
        rows: list[list[np.ndarray]] = []
        # A short look tells a stride that is far too small; a precise one is taken while cheap.
        for samples in (64, 256 if small and stride * count <= 128 else 128):
            while len(rows) * walkers.stretch < samples:
                _, values = walkers.walk(dt, walkers.stretch, stride)
                rows.append([values["m"] ** 2, values["action_density"], values["phi2"]])
                tick(walkers.stretch * stride)
            tau = max(tau_int(chains[:count]) for chains in np.concatenate(rows, 2))
            if tau > resolved and stride < _PILOT_MOST_STRIDE:
                break
        else:
            return stride * tau, tau <= resolved
        stride *= 2


def plan_chains(
    key: PRNGKeyArray,
    lattice: Lattice,
    devices: Devices,
    *,
    dt: float | None = None,
    burn_in: int | None = None,
    thin: int | None = None,
    length: int | None = None,
    acceptance: float = ACCEPTANCE,
    tick: Callable[[int], Any] = lambda updates: None,
) -> ChainPlan:
    """Measure on pilot chains whichever settings are not given."""
    tau, settled = None, True
    if dt is None or burn_in is None or thin is None:
        # Two CPU blocks' worth of chains, whatever the devices are and however many.
        devices = Devices(devices.count, min(devices.block_sites, CPU_BLOCK_SITES))
        count = 2 * chains_per_device(lattice, devices)
        pilot_keys = keys_for(jax.random.fold_in(key, 1), lattice.size, np.arange(count))
        walkers = Chains(pilot_keys, lattice, devices.at_most(2))
        guess = dt or lattice.first_step_size
        walkers.advance(guess / 2, 16, warm_up=16)
        dt = dt or walkers.adapt(guess, acceptance, count)
        if burn_in is None or thin is None:
            tau, settled = _pilot_tau(walkers, dt, count, tick)
    return chain_plan(dt, tau, settled, burn_in, thin, length)


def chain_plan(
    dt: float,
    tau_int: float | None,
    settled: bool = True,
    burn_in: int | None = None,
    thin: int | None = None,
    length: int | None = None,
) -> ChainPlan:
    """The lengths that are not given, from `tau_int`."""
    burn_in = max(32, math.ceil(BURN_IN_TAUS * (tau_int or 0))) if burn_in is None else burn_in
    thin = thin or math.ceil(THIN_TAUS * (tau_int or 0))
    # Long enough that thermalizing is at most a fifth of the work.
    enough = 1 << (max(SHORTEST, math.ceil(4 * burn_in / thin)) - 1).bit_length()
    return ChainPlan(dt, burn_in, thin, length or min(enough, LONGEST), tau_int, settled)


def _burn_in(chains: Chains, plan: ChainPlan) -> None:
    gentle = min(16, plan.burn_in // 2)
    chains.advance(plan.dt / 2, gentle, warm_up=gentle)
    chains.advance(plan.dt, plan.burn_in - gentle, warm_up=(plan.burn_in - gentle) // 4)


def hysteresis(key: PRNGKeyArray, lattice: Lattice, plan: ChainPlan, devices: Devices) -> float:
    """The largest gap, in errors, between the run's chains and those that start in other phases."""
    count, found = 2 * chains_per_device(lattice, devices), []
    for index, value in enumerate([None, *phase_starting_values(lattice.theory, lattice.dim)]):
        keys = keys_for(jax.random.fold_in(key, 16 + index), lattice.size, np.arange(count))
        start = None if value is None else np.full((count, *lattice.shape), value, np.float32)
        chains = Chains(keys, lattice, devices.at_most(2), start)
        _burn_in(chains, plan)
        columns = chains.walk(plan.dt, SHORTEST, plan.thin)[1]
        series = np.array([columns[name] for name in ("phi2", "action_density")], float)
        taus = np.array([tau_int(x) for x in series])
        found.append((series.mean((1, 2)), 2 * taus * series.var((1, 2)) / series[0].size))
    (own, variance), *others = found
    return max(float(np.max(np.abs(x - own) / np.sqrt(v + variance + 1e-12))) for x, v in others)


def _spans(
    lattice: Lattice, plan: ChainPlan, devices: Devices, wanted: np.ndarray
) -> tuple[list[int], Devices]:
    """Where the chains of one device begin, if they hold a `wanted` row; and devices for them."""
    span = chains_per_device(lattice, devices) * plan.length
    starts = [start for start in range(0, len(wanted), span) if wanted[start : start + span].any()]
    return starts, devices.at_most(max(2, len(starts)))


def prepare_chains(
    key: PRNGKeyArray, lattice: Lattice, plan: ChainPlan, devices: Devices, wanted: np.ndarray
) -> None:
    """Start compiling `draw` in the background."""
    devices = _spans(lattice, plan, devices, wanted)[1]
    Chains.prepare(key, devices.count * chains_per_device(lattice, devices), lattice, devices)


def draw(
    key: PRNGKeyArray,
    lattice: Lattice,
    plan: ChainPlan,
    devices: Devices,
    wanted: np.ndarray,
    stored: Callable[[int], np.ndarray | None] = lambda index: None,
) -> Iterator[Block]:
    """The blocks that hold a `wanted` configuration.

    `stored(index)` may return a finished configuration, from which its chain then continues.
    """
    rows, width = devices.rows(lattice.shape), chains_per_device(lattice, devices)
    span, (starts, devices) = width * plan.length, _spans(lattice, plan, devices, wanted)
    # Chains that share a device share blocks, and so are handed over whole.
    segment = plan.length if width > 1 else rows
    for group in in_groups(starts, devices.count):
        chains = np.concatenate(
            [s // plan.length + np.arange(width) for s in filled(group, devices.count)]
        )
        positions = (
            np.concatenate([np.flatnonzero(wanted[s : s + span]) for s in group]) % plan.length
        )
        first = int(positions.min()) // segment * segment
        previous = [stored(int(c) * plan.length + first - 1) if first else None for c in chains]
        keys = keys_for(jax.random.fold_in(key, 0), lattice.size, chains)
        if any(field is None for field in previous):
            first, walkers = 0, Chains(keys, lattice, devices)
            _burn_in(walkers, plan)
        else:
            walkers = Chains(keys, lattice, devices, np.array(previous))
        # A block is always whole, up to the end of the run.
        stop = min(-(-(int(positions.max()) + 1) // segment) * segment, len(wanted) - group[0])
        for begin in range(first, stop, segment):
            fields, columns = _walk(
                walkers, plan, range(begin, min(begin + segment, stop)), segment
            )
            parts = cut([Block(0, fields, columns)], width * segment)
            whole = [part._replace(start=s + begin) for s, part in zip(group, parts, strict=False)]
            yield from cut(whole, rows, wanted)


def _walk(chains: Chains, plan: ChainPlan, positions: range, length: int) -> Any:
    """Fields and columns at these positions, padded to `length` and ordered chain by chain."""
    chains.leg = _BURN_IN_LEGS + positions.start
    padded = np.minimum(np.arange(length), len(positions) - 1)
    return jax.tree.map(
        lambda x: x[:, padded].reshape(-1, *x.shape[2:]),
        chains.walk(plan.dt, len(positions), plan.thin),
    )


def sample(
    key: PRNGKeyArray,
    theory: Action,
    size: int,
    n: int,
    dim: int = 2,
    sampler: Sampler | str | Factory = Sampler("wolff"),
    T: int | None = None,
) -> np.ndarray:
    """`n` thermalized, nearly independent configurations of size^(dim - 1) x T, in memory."""
    check_bounded(theory, dim)
    lattice, devices = Lattice(size, dim, theory, as_sampler(sampler), T), Devices()
    plan = plan_chains(key, lattice, devices)
    return gather(draw(key, lattice, plan, devices, np.ones(n, bool)), n).fields
