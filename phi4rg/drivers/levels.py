"""The levels of a cascade: a pilot that fixes their settings, and the stream through them."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.cascade import LEGS, Call, Level, rise, tamed_proposal
from phi4rg.drivers.blocks import Block, cut, gather, in_groups, map_blocks, stream_blocks
from phi4rg.drivers.devices import Devices
from phi4rg.drivers.walkers import Lattice, Walkers, zero_mode_time
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.geometry import Fields, neighbour_sum
from phi4rg.lattice.ising import scales
from phi4rg.lattice.measure import measure_batch
from phi4rg.lattice.noise import keys_for
from phi4rg.lattice.theory import Action
from phi4rg.samplers.outliers import stiffest
from phi4rg.samplers.sampler import Sampler

LARGEST_PILOTED = 2**20  # sites of a lattice; a larger level takes the settings of the one below
_PILOT_SITES = 2**22
MOST_SWEEPS = 2000
_MARGIN = 3
_ZERO_MODE_TAUS = 5
_FORGOTTEN = 0.2
_DIFFUSION = 3.0  # long waves need this many sweeps over the squared length of a trajectory


class Pilot(NamedTuple):
    """What a level's pilot batch found. `offset` bounds the raw error in the action density."""

    dt: float
    sweeps: int
    relaxation_time: float | None = None
    offset: float | None = None
    settled: bool = True
    zero_mode_time: float | None = None

    def for_double(self) -> "Pilot":
        """The settings of the next level, unmeasured: local times stay, and that of m^2 grows."""
        if self.zero_mode_time is None:
            return self
        return self._replace(zero_mode_time=4 * self.zero_mode_time)

    def forgetting(self) -> "Pilot":
        """With the sweeps in which the longest waves relax too, as far as those are allowed."""
        sweeps = 4 * math.ceil(_ZERO_MODE_TAUS * (self.zero_mode_time or 0) / 4)
        return self._replace(sweeps=max(self.sweeps, min(sweeps, MOST_SWEEPS)))


def pilot_count(sites: int) -> int:
    """Configurations in the pilot batch of a level with this many sites."""
    return max(1, min(1024, _PILOT_SITES // sites))


def _link_memory(then: Fields, now: Fields) -> jax.Array:
    """How much of its pattern of link energies each field has kept."""

    def correlation(a: jax.Array, b: jax.Array) -> jax.Array:
        a, b = (x - x.mean() for x in (a * neighbour_sum(a), b * neighbour_sum(b)))
        return jnp.mean(a * b) / jnp.sqrt(jnp.mean(a * a) * jnp.mean(b * b))

    return jax.vmap(correlation)(then, now)


def _squared_stride(walkers: Walkers, dt: float, count: int) -> float:
    """How far a sweep moves the longest waves: a trajectory's length squared, or as measured."""
    lattice, before = walkers.lattice, np.asarray(walkers.fields)
    if lattice.sampler.factory is None:
        return (lattice.sampler.dynamics.steps * dt) ** 2
    walkers.advance(dt, 1)
    rows = (np.asarray(walkers.fields) - before)[: min(count, walkers.devices.rows(lattice.shape))]
    return max(float(np.mean(rows.sum(-1) ** 2)) / rows.shape[-1], _DIFFUSION / MOST_SWEEPS)


def _relax(batch: list[Walkers], dt: float, count: int, tolerance: float, trusted: bool) -> Pilot:
    """The sweeps that take the raw error in the action density below `tolerance`.

    Longer waves relax later, so the error falls not exponentially, but about as
    (1 + sweeps / (_MARGIN * time))^-2, where `time` is that in which the links forget, or in
    which long waves diffuse if that is longer. The error of a `trusted` model is known to be
    smaller than a pilot can resolve, so there the benefit of the doubt goes the other way.
    """

    def joined(values: Iterable[Any]) -> np.ndarray:
        return np.concatenate([np.asarray(v) for v in values])[:count]

    raw = [walkers.fields for walkers in batch]
    raw_action = joined(walkers.measure()["action_density"] for walkers in batch)
    times, memory = [0], [1.0]
    while memory[-1] > _FORGOTTEN / 2 and times[-1] < MOST_SWEEPS:
        stride = 1 + times[-1] // 4
        for walkers in batch:
            walkers.advance(dt, stride, warm_up=stride)
        pairs = zip(raw, batch, strict=True)
        memory.append(joined(w.devices(_link_memory, (r, w.fields)) for r, w in pairs).mean())
        times.append(times[-1] + stride)
    time = float(np.interp(-_FORGOTTEN, -np.array(memory), times)) / -math.log(_FORGOTTEN)
    time = max(time, _DIFFUSION / _squared_stride(batch[0], dt, count))
    for walkers in batch:
        walkers.advance(dt, min(math.ceil(2 * _MARGIN * time), MOST_SWEEPS))
    change = joined(walkers.measure()["action_density"] for walkers in batch) - raw_action
    # The action density of N sites scatters by about 2 / sqrt(N).
    found, noise = abs(float(change.mean())), 2 / math.sqrt(count * batch[0].lattice.volume)
    offset = max(noise / 2, found - 2 * noise) if trusted else math.hypot(found, noise)
    sweeps = 4 * math.ceil(_MARGIN * time * max(1, math.sqrt(offset / tolerance) - 1) / 4)
    return Pilot(dt, min(sweeps, MOST_SWEEPS), time, offset, sweeps <= MOST_SWEEPS)


def proposals(
    key: PRNGKeyArray,
    coarse: np.ndarray,
    count: int,
    model: Model,
    below: Action,
    lattice: Lattice,
    devices: Devices,
) -> list[Walkers]:
    """At least `count` proposals from these parents, ready for their sweeps."""
    step, batch, model = devices.rows(lattice.shape) * devices.count, [], devices.share(model)
    for start in range(0, count, step):
        indices = start + np.arange(step)
        keys, parents = keys_for(key, lattice.size, indices), coarse[indices % len(coarse)]
        taming = stiffest(lattice.sampler, lattice.first_step_size), True
        raw, _ = devices(tamed_proposal, (keys, parents), model, below, lattice.theory, *taming)
        batch.append(Walkers(keys, lattice, devices, raw))
    return batch


def adapted_step_size(walkers: Walkers, dt: float, target: float, count: int) -> float:
    """The step size for this acceptance, found on a copy of the first `count` proposals."""
    trial = Walkers(walkers.keys, walkers.lattice, walkers.devices, walkers.fields)
    trial.advance(dt, 8, warm_up=8)
    return trial.adapt(dt, target, count)


def pilot_level(
    key: PRNGKeyArray,
    coarse: np.ndarray,
    model: Model,
    below: Action,
    lattice: Lattice,
    devices: Devices,
    *,
    dt: float,
    adapt_to: float | None,
    sweeps: int | None,
    tolerance: float,
) -> tuple[Pilot, np.ndarray]:
    """A level's settings from its pilot batch, and that batch rethermalized for the next level.

    `dt` adapts to the acceptance `adapt_to` and `sweeps` is measured, unless told otherwise.
    """
    count = pilot_count(lattice.volume)
    batch = proposals(key, coarse, count, model, below, lattice, devices)
    if adapt_to is not None:
        dt = adapted_step_size(batch[0], dt, adapt_to, min(count, devices.rows(lattice.shape)))
    if sweeps is None:
        pilot = _relax(batch, dt, count, tolerance, model.flow.slope is not None)
    else:
        pilot = Pilot(dt, sweeps)
        for walkers in batch:
            walkers.advance(dt, min(sweeps, 8), warm_up=8)
    if not scales(lattice.dim):
        some = batch[: max(1, len(batch) // 4)]
        pilot = pilot._replace(zero_mode_time=zero_mode_time(some, dt, count, 64))
    blocks = [Block(i, np.asarray(walkers.fields), {}) for i, walkers in enumerate(batch)]
    return pilot, gather(blocks, count).fields


def _keys(indices: jax.Array, key: PRNGKeyArray, size: int) -> PRNGKeyArray:
    return keys_for(key, size, indices)


class Doubling:
    """One level's work on a block for each device."""

    def __init__(
        self,
        key: PRNGKeyArray,
        model: Model,
        below: Lattice,
        lattice: Lattice,
        pilot: Pilot,
        devices: Devices,
    ) -> None:
        self.below, self.lattice, self.devices = below, lattice, devices
        self._level = Level(lattice.theory, pilot.dt, pilot.sweeps)
        self._rows = devices.rows(lattice.shape)
        self._key, self._model = devices.share((key, model))

    def __call__(self, indices: Any, coarse: Any, call: Call | None = None) -> Any:
        """The fields with these indices, and their record, from their parents."""
        call, sampler = call or self.devices, self.lattice.sampler
        keys = call(_keys, (indices,), self._key, self.lattice.size)
        theory = self.below.theory
        return rise(keys, coarse, self._model, theory, self._level, sampler, call, slices=True)

    def prepare(self) -> None:
        """Start compiling in the background."""
        count = self.devices.count * self._rows
        coarse = jax.ShapeDtypeStruct((count, *self.below.shape), np.float32)
        self(np.arange(count), coarse, self.devices.prepare)

    def blocks(self, parents: Iterable[Block], wanted: np.ndarray) -> Iterator[Block]:
        """Those that hold a `wanted` configuration, from the blocks of the level below."""
        bare = (block._replace(columns={}) for block in parents)
        return stream_blocks(self, cut(bare, self._rows, wanted), self.devices)


def continue_with_clusters(
    key: PRNGKeyArray,
    blocks: Iterable[Block],
    lattice: Lattice,
    dt: float,
    sweeps: int,
    devices: Devices,
    chosen: np.ndarray,
) -> Iterator[Block]:
    """The same blocks. Those with a `chosen` row gain columns measured after cluster updates."""

    def update(indices: np.ndarray, fields: np.ndarray) -> Any:
        keys, leg = keys_for(key, lattice.size, indices), LEGS + 1
        fields, _ = devices(Sampler("wolff"), (keys, fields), lattice.theory, dt, sweeps, leg, 0)
        return fields, devices(measure_batch, (fields,), lattice.theory)

    for group in in_groups(blocks, devices.count):
        some = [b for b in group if chosen[b.start : b.start + len(b.fields)].any()]
        later = {block.start: block.columns for block in map_blocks(update, some, devices)}
        for block in group:
            added = {f"cluster_{name}": x for name, x in later.get(block.start, {}).items()}
            yield block._replace(columns={**block.columns, **added}) if added else block
