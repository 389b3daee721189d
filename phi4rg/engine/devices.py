"""Compiling a function, and spreading a batch over the local devices."""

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
from phi4rg.engine.tables import pack_columns
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.theory import Action
from phi4rg.numerics import options_for_reliable_sums
from phi4rg.switch import replaceable

BATCH_AXIS = "batch"
CPU_BLOCK_SITES = 2**18
_ACCELERATOR_BLOCK_SITES = 2**24
_LARGEST_CHUNK_SITES = 2**18
_BLOCKS_IN_FLIGHT = 4  # for each device

_compiler_threads = ThreadPoolExecutor(min(8, os.cpu_count() or 1), "compiler")
_being_compiled: dict[Any, Future] = {}


def power_of_two_within(count: int) -> int:
    """Return the largest power of two that is at most `count`, and at least 1."""
    return 1 << max(0, count.bit_length() - 1)


def default_block_sites(sites_per_device: int = _ACCELERATOR_BLOCK_SITES) -> int:
    """Return the sites of a block: enough to hide the cost of a call, if there is so much work."""
    if jax.default_backend() == "cpu":
        return CPU_BLOCK_SITES
    fitting = min(_ACCELERATOR_BLOCK_SITES, power_of_two_within(sites_per_device))
    return max(CPU_BLOCK_SITES, fitting)


@replaceable
def compiler_options() -> dict[str, Any] | None:
    """Return the options with which the engine's programs are compiled."""
    return None


@functools.cache
def _jitted(function: Callable[..., Any], mesh: Mesh, replicated: bool, options: tuple) -> Any:
    def on_one_device(batched: tuple, shared: tuple) -> Any:
        results = function(*batched, *shared)
        return results if replicated else pack_columns(results)

    on_one_device.__name__ = getattr(function, "__name__", type(function).__name__)
    split = PartitionSpec(BATCH_AXIS)
    whole = PartitionSpec()
    on_every_device = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(split, whole),
        out_specs=whole if replicated else split,
        check_vma=False,
    )
    return jax.jit(on_every_device, compiler_options=dict(options) or None)


@functools.lru_cache(256, typed=True)
def _placed_number(value: float, sharding: NamedSharding) -> jax.Array:
    return jax.device_put(value, sharding)


def _placed(leaf: Any, sharding: NamedSharding) -> Any:
    if type(leaf) in (bool, int, float):
        return _placed_number(leaf, sharding)
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf.update(sharding=sharding)
    return leaf if getattr(leaf, "sharding", None) == sharding else jax.device_put(leaf, sharding)


def _involves_vectors(arguments: tuple) -> bool:
    """Whether any of these arguments, or a member of one, is an action with several components."""
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Action))
    return any(isinstance(node, Action) and node.field.components > 1 for node in nodes)


def _signature(program: Any, arguments: Any) -> Any:
    return program, tuple(leaf.shape for leaf in jax.tree.leaves(arguments))


class Devices:
    """The first `most` local devices, or all of them. Each takes `block_sites` sites a call."""

    def __init__(self, most: int | None = None, block_sites: int | None = None) -> None:
        chosen = jax.local_devices()[:most]
        self.count = len(chosen)
        self.block_sites = block_sites or default_block_sites()
        self._mesh = Mesh(np.array(chosen), (BATCH_AXIS,))
        self._whole = NamedSharding(self._mesh, PartitionSpec())
        self._split = NamedSharding(self._mesh, PartitionSpec(BATCH_AXIS))

    def at_most(self, count: int) -> "Devices":
        """Return the first `count` of these devices, and at least one."""
        return Devices(max(1, min(count, self.count)), self.block_sites)

    def enough_for(self, n: int, shape: Shape) -> "Devices":
        """Return no more devices than n fields make blocks. Others would only repeat the work."""
        return self.at_most(math.ceil(n / self.rows(shape)))

    def rows(self, shape: Shape) -> int:
        """Return the fields in a block: a power of two, so that blocks nest from level to level."""
        return power_of_two_within(self.block_sites // math.prod(shape))

    def chunk_rows(self, shape: Shape) -> int:
        """Return the fields in a chunk on disk. They are few, since to read one is to read all."""
        return power_of_two_within(min(self.block_sites, _LARGEST_CHUNK_SITES) // math.prod(shape))

    def blocks_in_flight(self, volume: int) -> int:
        """Return how many blocks may be under way before the host waits. Huge fields get fewer."""
        return self.count * (_BLOCKS_IN_FLIGHT if volume <= self.block_sites else 1)

    def share(self, tree: Any) -> Any:
        """Copy arguments that many calls use to every device, once."""
        return jax.tree.map(lambda leaf: _placed(leaf, self._whole), tree)

    def split(self, tree: Any) -> Any:
        """Give each device an equal part of the first axis."""
        return jax.tree.map(lambda leaf: _placed(leaf, self._split), tree)

    def join(self, parts: Sequence[Any]) -> jax.Array:
        """Make one array of a part for each device. A part that is there already is not copied."""
        shape = (self.count * len(parts[0]), *parts[0].shape[1:])
        placed = jax.device_put(list(parts), list(self._mesh.devices))
        return jax.make_array_from_single_device_arrays(shape, self._split, placed)

    def parts(self, tree: Any) -> list[Any]:
        """Return each device's part of some results. It stays there, and may not be ready yet."""
        leaves, structure = jax.tree.flatten(self.split(tree))
        shards_by_leaf = [leaf.addressable_shards for leaf in leaves]
        return [
            jax.tree.unflatten(structure, [shards[device].data for shards in shards_by_leaf])
            for device in range(self.count)
        ]

    def _program(self, function: Callable[..., Any], shared: tuple, replicated: bool) -> Any:
        options = compiler_options() or {}
        # Programs of one component have none of the sums that go wrong, and keep their rounding.
        if _involves_vectors(shared):
            options = options | options_for_reliable_sums()
        return _jitted(function, self._mesh, replicated, tuple(options.items()))

    def prepare(self, function: Callable[..., Any], batched: tuple, *shared: Any) -> Any:
        """Start compiling a call in the background. Shapes stand for its arrays and its results."""
        program = self._program(function, shared, replicated=False)
        batched = self.split(batched)
        lowered = program.lower(batched, self.share(shared))
        _being_compiled[_signature(program, batched)] = _compiler_threads.submit(lowered.compile)
        return jax.tree.map(
            lambda out: jax.ShapeDtypeStruct(out.shape, out.dtype), lowered.out_info
        )

    def __call__(
        self, function: Callable[..., Any], batched: tuple, *shared: Any, replicated: bool = False
    ) -> Any:
        """Return `function(*batched, *shared)`, with each device taking its part of `batched`.

        The results are joined along the first axis, unless they are `replicated`. A dict of columns
        comes back as a `Table`.
        """
        program = self._program(function, shared, replicated)
        if _being_compiled:
            compilation = _being_compiled.pop(_signature(program, batched), None)
            if compilation:
                wait([compilation])
                release_memory()
        return program(self.split(batched), self.share(shared))
