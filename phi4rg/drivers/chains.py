"""Direct sampling, as many short Markov chains of one fixed length.

Configuration i is position i % length of chain i // length, and each chain starts afresh from
its own key. A run can therefore be extended, or shared between hosts, chain by chain.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.analysis.estimates import tau_int
from phi4rg.drivers.blocks import Block, cut, filled, gather, in_groups
from phi4rg.drivers.devices import Devices
from phi4rg.lattice.geometry import Fields
from phi4rg.lattice.measure import measure_batch
from phi4rg.lattice.noise import fold_each, keys_for
from phi4rg.lattice.theory import Theory
from phi4rg.samplers.adapt import adapt_step_size, first_step_size, ordered_start
from phi4rg.samplers.domains import default_domain
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import Info

SHORTEST, LONGEST = 32, 4096
BURN_IN_TAUS, THIN_TAUS = 20, 3
_PILOT_SAMPLES, _PILOT_MOST_STRIDE = 128, 1024
_FIRST_POSITION_LEG = 3


@dataclasses.dataclass(frozen=True)
class Lattice:
    """What to sample, and with what."""

    size: int
    dim: int
    theory: Theory
    sampler: Sampler

    @property
    def moving_sites(self) -> int:
        """The sites that one accept/reject step decides on."""
        if self.sampler.name == "hmc":
            return self.size**self.dim
        return (self.sampler.domain or default_domain(self.size, self.dim)) ** self.dim


class ChainPlan(NamedTuple):
    """The frozen settings of every chain. `tau_int`, in updates, is the pilot's, if one ran."""

    dt: float
    burn_in: int
    thin: int
    length: int
    tau_int: float | None = None
    settled: bool = True


@functools.cache
def _starter(shape: tuple[int, ...]) -> Callable[..., Fields]:
    def start(keys: PRNGKeyArray, theory: Theory) -> Fields:
        return jax.vmap(lambda key: ordered_start(key, shape, theory))(fold_each(keys, 0))

    return start


def _random_signs(keys: PRNGKeyArray, phis: Fields, leg: int) -> Fields:
    """phi -> -phi is an exact symmetry, which no local update samples on a large lattice."""
    flip = jax.vmap(jax.random.bernoulli)(fold_each(fold_each(keys, leg), 2**31))
    return jnp.where(flip.reshape(-1, *(1,) * (phis.ndim - 1)), -phis, phis)


class Walkers:
    """A batch of fields that stays on the devices while it is updated."""

    def __init__(
        self, keys: PRNGKeyArray, lattice: Lattice, devices: Devices, fields: Any = None
    ) -> None:
        self.keys, self.lattice, self.devices = devices.split(keys), lattice, devices
        if fields is None:
            fields = devices(_starter((lattice.size,) * lattice.dim), (keys,), lattice.theory)
        self.fields, self.leg = fields, 0

    def advance(self, dt: float, updates: int, warm_up: int = 0) -> Info:
        """Update every field, with random numbers that no earlier call used."""
        self.leg += 1
        batched, theory = (self.keys, self.fields), self.lattice.theory
        self.fields, info = self.devices(
            self.lattice.sampler, batched, theory, dt, updates, self.leg, warm_up
        )
        return info

    def measure(self) -> dict[str, np.ndarray]:
        """The measurements of every field."""
        return jax.device_get(self.devices(measure_batch, (self.fields,), self.lattice.theory))

    def adapt(self, dt: float, target: float, count: int) -> float:
        """The step size for this acceptance, judged on the first `count` fields."""
        trajectories = count * self.lattice.size**self.lattice.dim / self.lattice.moving_sites
        updates = min(32, math.ceil(256 / trajectories))

        def trial(step_size: float) -> float:
            self.advance(step_size, 1, warm_up=1)
            return float(np.asarray(self.advance(step_size, updates).acceptance)[:count].mean())

        return adapt_step_size(trial, dt, target, rounds=6 if trajectories > 2048 else 12)


def chains_per_device(lattice: Lattice, devices: Devices) -> int:
    """As many as fill one block at the shortest chain length."""
    return max(1, devices.block_rows(lattice.size, lattice.dim) // SHORTEST)


def _pilot_tau(
    walkers: Walkers, dt: float, count: int, tick: Callable[[int], Any]
) -> tuple[float, bool]:
    """tau_int of the slowest even observable, from ever longer runs until one resolves it."""
    resolved = min(_PILOT_SAMPLES / 30, _PILOT_SAMPLES * count / 100)
    stride = 1
    while True:
        rows = []
        for _ in range(_PILOT_SAMPLES):
            walkers.advance(dt, stride)
            values = walkers.measure()
            rows.append([values["m"] ** 2, values["action_density"], values["phi2"]])
            tick(stride)
        tau = max(tau_int(chains[:count]) for chains in np.transpose(rows, (1, 2, 0)))
        if tau <= resolved or stride >= _PILOT_MOST_STRIDE:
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
    acceptance: float = 0.8,
    tick: Callable[[int], Any] = lambda updates: None,
) -> ChainPlan:
    """Measure on pilot chains whichever settings are not given."""
    tau, settled = None, True
    if dt is None or burn_in is None or thin is None:
        # Two devices' worth of chains, however many devices there are.
        count = 2 * chains_per_device(lattice, devices)
        pilot_keys = keys_for(jax.random.fold_in(key, 1), lattice.size, np.arange(count))
        walkers = Walkers(pilot_keys, lattice, devices.at_most(2))
        guess = dt or first_step_size(lattice.theory, lattice.dim, lattice.moving_sites)
        walkers.advance(guess / 2, 16, warm_up=16)
        dt = dt or walkers.adapt(guess, acceptance, count)
        if burn_in is None or thin is None:
            tau, settled = _pilot_tau(walkers, dt, count, tick)
            burn_in = max(32, math.ceil(BURN_IN_TAUS * tau)) if burn_in is None else burn_in
            thin = thin or math.ceil(THIN_TAUS * tau)
    # Long enough that thermalizing is at most a fifth of the work.
    enough = 1 << (max(SHORTEST, math.ceil(4 * burn_in / thin)) - 1).bit_length()
    return ChainPlan(dt, burn_in, thin, length or min(enough, LONGEST), tau, settled)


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
    rows, width = devices.block_rows(lattice.size, lattice.dim), chains_per_device(lattice, devices)
    span = width * plan.length
    starts = [start for start in range(0, len(wanted), span) if wanted[start : start + span].any()]
    devices = devices.at_most(max(2, len(starts)))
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
            first, walkers = 0, Walkers(keys, lattice, devices)
            gentle = min(16, plan.burn_in // 2)
            walkers.advance(plan.dt / 2, gentle, warm_up=gentle)
            walkers.advance(plan.dt, plan.burn_in - gentle, warm_up=(plan.burn_in - gentle) // 4)
        else:
            walkers = Walkers(keys, lattice, devices, np.array(previous))
        # A block is always whole, up to the end of the run.
        stop = min(-(-(int(positions.max()) + 1) // segment) * segment, len(wanted) - group[0])
        for begin in range(first, stop, segment):
            fields, columns = _walk(
                walkers, plan, range(begin, min(begin + segment, stop)), segment
            )
            parts = cut([Block(0, fields, columns)], width * segment)
            whole = [part._replace(start=s + begin) for s, part in zip(group, parts, strict=False)]
            yield from cut(whole, rows, wanted)


def _walk(walkers: Walkers, plan: ChainPlan, positions: range, length: int) -> Any:
    """Fields and columns at these positions, padded to `length` and ordered chain by chain."""
    samples = []
    for position in positions:
        walkers.leg = _FIRST_POSITION_LEG + position
        info = walkers.advance(plan.dt, plan.thin)
        walkers.fields = walkers.devices(_random_signs, (walkers.keys, walkers.fields), walkers.leg)
        samples.append(jax.device_get((walkers.fields, walkers.measure() | info._asdict())))
    return jax.tree.map(
        lambda *x: np.stack(x, 1).reshape(-1, *x[0].shape[1:]), *filled(samples, length)
    )


def sample(
    key: PRNGKeyArray,
    theory: Theory,
    size: int,
    n: int,
    dim: int = 2,
    sampler: Sampler = Sampler("wolff"),
) -> np.ndarray:
    """`n` thermalized, nearly independent configurations, in memory."""
    lattice, devices = Lattice(size, dim, theory, sampler), Devices()
    plan = plan_chains(key, lattice, devices)
    return gather(draw(key, lattice, plan, devices, np.ones(n, bool)), n).fields
