"""Steering XLA's CPU compiler, which fuses too eagerly."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.scheduling_groups import xla_metadata_call
from jaxtyping import Array

Result = TypeVar("Result")


def on_cpu() -> bool:
    """Whether programs are shaped for a CPU's caches and vectors."""
    return jax.default_backend() == "cpu"


def apart(compute: Callable[[], Result]) -> Result:
    """`compute()`, fused with nothing before or after it.

    Otherwise XLA computes it again in each loop that reads it, and one gather or change of layout
    keeps a whole loop from vectorizing. `optimization_barrier` is removed too early to stop that.
    """
    return xla_metadata_call(compute, inlineable="false")() if on_cpu() else compute()


def native(compute: Callable[[], Result]) -> Result:
    """`compute()` as one function in machine code, so that a scalar loop runs as it would in C.

    For a CPU only, and without scatters, sorts or FFTs.
    """
    return xla_metadata_call(compute, inlineable="false", xla_cpu_small_call="true")()


def largest_divisor(count: int, most: int) -> int:
    """The size of equal pieces that are no larger than `most`; at least 1."""
    return next(size for size in range(max(1, min(count, most)), 0, -1) if count % size == 0)


def row_sums(x: Array) -> Array:
    """The sum over the last axis. On a CPU a product is several times faster than a reduction."""
    return jnp.dot(x, jnp.ones(x.shape[-1], x.dtype)) if on_cpu() else x.sum(-1)


def column_sums(x: Array) -> Array:
    """The same over the first axis of a matrix."""
    return jnp.dot(jnp.ones(len(x), x.dtype), x) if on_cpu() else x.sum(0)
