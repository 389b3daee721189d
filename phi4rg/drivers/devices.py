"""Sharding a batch over the local devices, in one place."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from phi4rg.backend import release_memory
from phi4rg.drivers.tables import tabled
from phi4rg.lattice.fusion import on_cpu
from phi4rg.lattice.geometry import Shape

AXIS = "batch"
CPU_BLOCK_SITES, _ACCELERATOR_BLOCK_SITES = 2**18, 2**24
_LARGEST_CHUNK_SITES = 2**18
# A device is one core. Spreading its cache-sized loops over the others doubles their cost.
_ON_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

_compiler = ThreadPoolExecutor(min(8, os.cpu_count() or 1), "compiler")
_compiling: dict[Any, Future] = {}


def power_of_two_within(count: int) -> int:
    """The largest that is no more than `count`, and at least 1."""
    return 1 << max(0, count.bit_length() - 1)


def default_block_sites(sites_each: int = _ACCELERATOR_BLOCK_SITES) -> int:
    """Sites in a block: enough to hide the cost of a call, if each device has as many to do."""
    fitting = min(_ACCELERATOR_BLOCK_SITES, power_of_two_within(sites_each))
    return CPU_BLOCK_SITES if on_cpu() else max(CPU_BLOCK_SITES, fitting)


def _rows(sites: int, shape: Shape) -> int:
    return power_of_two_within(sites // math.prod(shape))


@functools.cache
def _compiled(function: Callable[..., Any], mesh: Mesh, replicated: bool) -> Any:
    def on_one_device(batched: tuple, shared: tuple) -> Any:
        results = function(*batched, *shared)
        return results if replicated else tabled(results)

    on_one_device.__name__ = getattr(function, "__name__", type(function).__name__)
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    out = whole if replicated else split
    sharded = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(split, whole), out_specs=out, check_vma=False
    )
    return jax.jit(sharded, compiler_options=_ON_ONE_CORE if on_cpu() else None)


@functools.lru_cache(256, typed=True)
def _number(value: float, sharding: NamedSharding) -> jax.Array:
    return jax.device_put(value, sharding)


def _placed(leaf: Any, sharding: NamedSharding) -> Any:
    if type(leaf) in (bool, int, float):
        return _number(leaf, sharding)
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf.update(sharding=sharding)
    return leaf if getattr(leaf, "sharding", None) == sharding else jax.device_put(leaf, sharding)


def _signature(program: Any, arguments: Any) -> Any:
    return program, tuple(leaf.shape for leaf in jax.tree.leaves(arguments))


class Devices:
    """The first `most` local devices, or all of them."""

    def __init__(self, most: int | None = None, block_sites: int | None = None) -> None:
        chosen = jax.local_devices()[:most]
        self.count = len(chosen)
        self.block_sites = block_sites or default_block_sites()
        self._mesh = Mesh(np.array(chosen), (AXIS,))
        self._whole = NamedSharding(self._mesh, PartitionSpec())
        self._split = NamedSharding(self._mesh, PartitionSpec(AXIS))

    def at_most(self, count: int) -> "Devices":
        """No more devices than there are blocks to give them."""
        return Devices(max(1, min(count, self.count)), self.block_sites)

    def rows(self, shape: Shape) -> int:
        """Configurations in a block: a power of two, so that blocks nest from level to level."""
        return _rows(self.block_sites, shape)

    def chunk_rows(self, shape: Shape) -> int:
        """Configurations in a chunk of a new array: few, since a reader of one reads them all."""
        return _rows(min(self.block_sites, _LARGEST_CHUNK_SITES), shape)

    def block_rows(self, size: int, dim: int) -> int:
        """`rows` of a cubic lattice."""
        return self.rows((size,) * dim)

    def enough_for(self, n: int, shape: Shape) -> "Devices":
        """A device without a block of its own would only repeat another's, in memory too."""
        return self.at_most(-(-n // self.rows(shape)))

    def share(self, tree: Any) -> Any:
        """Copy to every device once, for arguments that many calls use."""
        return jax.tree.map(lambda leaf: _placed(leaf, self._whole), tree)

    def split(self, tree: Any) -> Any:
        """Give each device an equal part of the first axis."""
        return jax.tree.map(lambda leaf: _placed(leaf, self._split), tree)

    def join(self, parts: Sequence[Any]) -> jax.Array:
        """One array from a part for each device, which goes there directly."""
        shape = (self.count * len(parts[0]), *parts[0].shape[1:])
        placed = jax.device_put(list(parts), list(self._mesh.devices))
        return jax.make_array_from_single_device_arrays(shape, self._split, placed)

    def parts(self, tree: Any) -> list[Any]:
        """Each device's part of some results, which stays there and may not be ready yet."""
        leaves, structure = jax.tree.flatten(self.split(tree))
        shards = [leaf.addressable_shards for leaf in leaves]
        return [
            jax.tree.unflatten(structure, [x[i].data for x in shards]) for i in range(self.count)
        ]

    def prepare(self, function: Callable[..., Any], batched: tuple, *shared: Any) -> Any:
        """Start compiling a call in the background. Shapes stand for its arrays and its results."""
        program = _compiled(function, self._mesh, False)
        batched = self.split(batched)
        lowered = program.lower(batched, self.share(shared))
        _compiling[_signature(program, batched)] = _compiler.submit(lowered.compile)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), lowered.out_info)

    def __call__(
        self, function: Callable[..., Any], batched: tuple, *shared: Any, replicated: bool = False
    ) -> Any:
        """`function(*batched, *shared)`, each device taking its part of `batched`.

        The results are joined along the first axis, unless they are `replicated`. A dict of columns
        comes back as a `Table`.
        """
        program = _compiled(function, self._mesh, replicated)
        if _compiling and (started := _compiling.pop(_signature(program, batched), None)):
            wait([started])
            release_memory()
        return program(self.split(batched), self.share(shared))
