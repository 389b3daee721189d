"""Sharding a batch over the local devices, in one place."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from phi4rg.lattice.geometry import Shape

AXIS = "batch"
CPU_BLOCK_SITES = 2**18


def default_block_sites() -> int:
    """Sites in a block: enough to hide the cost of a call."""
    return CPU_BLOCK_SITES if jax.default_backend() == "cpu" else 2**24


@functools.cache
def _compiled(function: Callable[..., Any], mesh: Mesh, replicated: bool) -> Callable[..., Any]:
    def on_one_device(batched: tuple, shared: tuple) -> Any:
        return function(*batched, *shared)

    on_one_device.__name__ = getattr(function, "__name__", type(function).__name__)
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    out = whole if replicated else split
    return jax.jit(
        jax.shard_map(
            on_one_device, mesh=mesh, in_specs=(split, whole), out_specs=out, check_vma=False
        )
    )


class Devices:
    """The first `most` local devices, or all of them."""

    def __init__(self, most: int | None = None, block_sites: int | None = None) -> None:
        chosen = jax.local_devices()[:most]
        self.count = len(chosen)
        self.block_sites = block_sites or default_block_sites()
        self._mesh = Mesh(np.array(chosen), (AXIS,))

    def at_most(self, count: int) -> "Devices":
        """No more devices than there are blocks to give them."""
        return Devices(max(1, min(count, self.count)), self.block_sites)

    def rows(self, shape: Shape) -> int:
        """Configurations in a block: a power of two, so that blocks nest from level to level."""
        return 1 << max(0, (self.block_sites // math.prod(shape)).bit_length() - 1)

    def block_rows(self, size: int, dim: int) -> int:
        """`rows` of a cubic lattice."""
        return self.rows((size,) * dim)

    def enough_for(self, n: int, shape: Shape) -> "Devices":
        """A device without a block of its own would only repeat another's, in memory too."""
        return self.at_most(-(-n // self.rows(shape)))

    def share(self, tree: Any) -> Any:
        """Copy to every device once, for arguments that many calls use."""
        return jax.device_put(tree, NamedSharding(self._mesh, PartitionSpec()))

    def split(self, tree: Any) -> Any:
        """Give each device an equal part of the first axis."""
        return jax.device_put(tree, NamedSharding(self._mesh, PartitionSpec(AXIS)))

    def __call__(
        self, function: Callable[..., Any], batched: tuple, *shared: Any, replicated: bool = False
    ) -> Any:
        """`function(*batched, *shared)`, each device taking its part of `batched`.

        The results are joined along the first axis, unless they are `replicated`.
        """
        return _compiled(function, self._mesh, replicated)(self.split(batched), shared)
