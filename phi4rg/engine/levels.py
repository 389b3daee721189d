"""From a plan to its stream of blocks. Runs on disk and `phi4rg.stream` both come through here.

Each level is a generator that pulls blocks from the one below. So only a few blocks of each level
exist at a time, and the fields of an upscaled level stay on their devices.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping

import jax
import numpy as np

from phi4rg.engine.blocks import Block, add_columns, in_order, measured_blocks
from phi4rg.engine.chains import ChainStream, StoredFields, chains_per_device
from phi4rg.engine.devices import Devices
from phi4rg.engine.plan import LevelPlan, Plan
from phi4rg.engine.walkers import chain_column_names
from phi4rg.lattice.measure import measured_names
from phi4rg.lattice.random_numbers import key_of_seed
from phi4rg.lattice.spectra import measure_spectra, spectrum_names

_DOUBLING_DRAW = 3  # folded into the seed's key; the chains take 0, and the pilots 1 and 2
_MOST_SITES_HELD_BACK = 2**28  # by a stream that puts the chains of several devices in order

# For each size, a boolean array that marks the configurations to be made.
Todo = Mapping[int, np.ndarray]
# `observe(size, block)` is shown every block that holds such a configuration.
Observer = Callable[[int, Block], None]


def column_names(plan: Plan, level: LevelPlan) -> tuple[str, ...]:
    """Return the names of the columns that the blocks of this level carry."""
    measured = measured_names(level.theory)
    if level.rethermalization:
        from phi4rg.diagnostics import diagnostic_names  # an exact sample does not load Flax

        clustered = [f"cluster_{name}" for name in measured] if plan.cluster_sweeps else []
        return (*measured, *diagnostic_names(level.shape), *clustered)
    names = chain_column_names(level.theory) if level.chains else measured
    return (*names, *spectrum_names(level.shape)) if plan.stage == "cascade" else names


def observed(
    blocks: Iterable[Block], size: int, todo: np.ndarray, observe: Observer
) -> Iterator[Block]:
    """Yield the same blocks, and show those with a row to do to the observer on their way."""
    for block in blocks:
        if todo[block.rows].any():
            observe(size, block)
        yield block


def stream_levels(
    plan: Plan,
    devices: Devices,
    todo: Todo,
    observe: Observer,
    *,
    stored: StoredFields = lambda index: None,
    ordered: bool = False,
) -> Iterator[Block]:
    """Return the blocks of the top level. The programs of all levels start compiling at once.

    Args:
        plan: what to draw.
        devices: where to draw it.
        todo: which configurations of each level to make.
        observe: is shown the blocks of every level as they pass.
        stored: gives finished fields of the first level, from which its chains may continue.
        ordered: yield the blocks by ascending index. Every configuration must then be to do.
    """
    first = plan.levels[0]
    wanted = _wanted(todo, first.L)
    blocks = _first_level(plan, devices, wanted, stored, ordered)
    if plan.stage == "cascade":
        blocks = _with_spectra(blocks, first, devices)
    blocks = observed(blocks, first.L, todo[first.L], observe)
    for below, level in itertools.pairwise(plan.levels):
        blocks = _doubled(blocks, plan, below, level, devices, todo)
        blocks = observed(blocks, level.L, todo[level.L], observe)
    return blocks


def _wanted(todo: Todo, size: int) -> np.ndarray:
    """Mark what a level must compute: what it lacks, and the parents of what larger ones lack."""
    wanted = todo[size].copy()
    for other_size, lacking in todo.items():
        if other_size > size:
            wanted[: len(lacking)] |= lacking
    return wanted


def _first_level(
    plan: Plan, devices: Devices, wanted: np.ndarray, stored: StoredFields, ordered: bool
) -> Iterable[Block]:
    level = plan.levels[0]
    if level.chains is None:
        assert plan.roots is not None
        return measured_blocks(plan.roots, level.theory, wanted, devices)
    if ordered:
        # The fields of every device but the first are held back until their turn comes.
        fields_per_device = chains_per_device(level.lattice, devices) * level.chains.length
        sites_per_device = fields_per_device * level.lattice.volume
        devices = devices.at_most(1 + _MOST_SITES_HELD_BACK // sites_per_device)
    key = key_of_seed(plan.seed)
    chains = ChainStream(key, level.lattice, level.chains, devices, wanted, stored)
    if wanted.any():
        chains.prepare()
    return in_order(chains) if ordered else chains


def _with_spectra(blocks: Iterable[Block], level: LevelPlan, devices: Devices) -> Iterator[Block]:
    devices = devices.enough_for(level.n, level.shape)
    count = devices.count * devices.rows(level.shape)
    batch = jax.ShapeDtypeStruct((count, *level.lattice.field_shape), np.float32)
    devices.prepare(measure_spectra, (batch,), level.theory)
    return add_columns(
        lambda _, fields: devices(measure_spectra, (fields,), level.theory), blocks, devices
    )


def _doubled(
    parents: Iterable[Block],
    plan: Plan,
    below: LevelPlan,
    level: LevelPlan,
    devices: Devices,
    todo: Todo,
) -> Iterator[Block]:
    from phi4rg.engine.doubling import Doubling, with_cluster_test  # as above, for Flax

    assert level.model is not None
    assert level.rethermalization is not None
    key = jax.random.fold_in(key_of_seed(plan.seed), _DOUBLING_DRAW)
    devices = devices.enough_for(level.n, level.shape)
    wanted = _wanted(todo, level.L)
    doubling = Doubling(
        key, level.model, below.lattice, level.lattice, level.rethermalization, devices
    )
    if wanted.any():
        doubling.prepare()
    blocks = doubling.blocks(parents, wanted)
    if not plan.cluster_sweeps:
        return blocks
    tested = todo[level.L][: plan.cluster_n]
    return with_cluster_test(key, blocks, level.lattice, plan.cluster_sweeps, devices, tested)
