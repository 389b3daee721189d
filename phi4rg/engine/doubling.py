"""An upscaled level: one doubling of each block of the level below."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.cascade import LEGS, Level
from phi4rg.diagnostics import Call, rise
from phi4rg.engine.blocks import Block, cut, in_groups, map_on_devices, map_to_host
from phi4rg.engine.devices import Devices
from phi4rg.engine.plan import SweepPlan
from phi4rg.engine.walkers import Lattice
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.measure import measure_batch
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.samplers.sampler import Sampler


def _keys_of(indices: jax.Array, key: PRNGKeyArray, size: int) -> PRNGKeyArray:
    return configuration_keys(key, size, indices)


class Doubling:
    """`diagnostics.rise` from the lattice `below` to `lattice`, on a block for each device."""

    def __init__(
        self,
        key: PRNGKeyArray,
        model: Model,
        below: Lattice,
        lattice: Lattice,
        plan: SweepPlan,
        devices: Devices,
    ) -> None:
        self._below = below
        self._lattice = lattice
        self._devices = devices
        self._level = Level(lattice.theory, plan.dt, plan.sweeps)
        self._rows = devices.rows(lattice.shape)
        self._key = devices.share(key)
        self._model = devices.share(model)

    def __call__(self, indices: Any, coarse: Any, call: Call | None = None) -> Any:
        """Return the fields with these indices and their record, given their parents."""
        call = call or self._devices
        keys = call(_keys_of, (indices,), self._key, self._lattice.size)
        below = self._below.theory
        sampler = self._lattice.sampler
        return rise(keys, coarse, self._model, below, self._level, sampler, call, slices=True)

    def prepare(self) -> None:
        """Start compiling in the background."""
        count = self._devices.count * self._rows
        coarse = jax.ShapeDtypeStruct((count, *self._below.field_shape), np.float32)
        self(np.arange(count), coarse, self._devices.prepare)

    def blocks(self, parents: Iterable[Block], wanted: np.ndarray) -> Iterator[Block]:
        """Yield the blocks that hold a `wanted` configuration, from those of the level below."""
        only_fields = (block._replace(columns={}) for block in parents)
        for block in map_on_devices(self, cut(only_fields, self._rows, wanted), self._devices):
            yield block._replace(check=self._lattice.check_new_fields)


def with_cluster_test(
    key: PRNGKeyArray,
    blocks: Iterable[Block],
    lattice: Lattice,
    sweeps: int,
    devices: Devices,
    tested: np.ndarray,
) -> Iterator[Block]:
    """Yield the same blocks. Those with a `tested` row gain the columns `cluster_...`.

    These are measured on a copy after cluster updates, which relax every scale.
    """
    lattice = dataclasses.replace(lattice, sampler=Sampler("wolff"))
    dt = lattice.first_step_size
    leg = LEGS + 1  # its random numbers follow those of the rethermalization

    def update_and_measure(indices: np.ndarray, fields: Any) -> Any:
        keys = configuration_keys(key, lattice.size, indices)
        fields, _ = devices(lattice.sampler, (keys, fields), lattice.theory, dt, sweeps, leg, 0)
        return None, devices(measure_batch, (fields,), lattice.theory)

    for group in in_groups(blocks, devices.count):
        chosen = [block for block in group if tested[block.rows].any()]
        results = {block.start: block for block in map_to_host(update_and_measure, chosen, devices)}
        for block in group:
            if block.start in results:
                measured = results[block.start].columns
                added = {f"cluster_{name}": column for name, column in measured.items()}
                block = block._replace(columns={**block.columns, **added})
            yield block
