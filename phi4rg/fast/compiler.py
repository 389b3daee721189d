"""Steering XLA's CPU compiler, which fuses too eagerly.

This is the only module that uses experimental parts of JAX. If they are gone or have changed,
importing it raises an ImportError, and `switch.py` falls back to the plain code.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.scheduling_groups import xla_metadata_call
from jaxtyping import Array

Result = TypeVar("Result")

try:
    jax.eval_shape(xla_metadata_call(lambda: 0.0, inlineable="false"))
except Exception as error:
    raise ImportError(f"xla_metadata_call has changed: {error}") from error


def on_cpu() -> bool:
    """Whether programs are shaped for a CPU's caches and vectors."""
    return jax.default_backend() == "cpu"


def compiler_options() -> dict[str, Any] | None:
    """Keep each program on one core. Spreading its cache-sized loops doubles their cost."""
    return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if on_cpu() else None


def fusion_barrier(compute: Callable[[], Result]) -> Result:
    """Return `compute()`, stored in memory and fused with nothing before or after it.

    Otherwise XLA computes it again in each loop that reads it, and one gather or change of layout
    keeps a whole loop from vectorizing. `optimization_barrier` is removed too early to stop that.
    """
    return xla_metadata_call(compute, inlineable="false")() if on_cpu() else compute()


def as_native_loop(compute: Callable[[], Result]) -> Result:
    """Return `compute()`, compiled as one function, so that a scalar loop runs as it would in C.

    It is for a CPU only, and `compute` may hold no scatter, sort or FFT.
    """
    return xla_metadata_call(compute, inlineable="false", xla_cpu_small_call="true")()


def row_sums(array: Array) -> Array:
    """Sum over the last axis. On a CPU a product with ones is several times faster."""
    return jnp.dot(array, jnp.ones(array.shape[-1], array.dtype)) if on_cpu() else array.sum(-1)


def column_sums(matrix: Array) -> Array:
    """Sum over the first axis of a matrix, in the same way."""
    return jnp.dot(jnp.ones(len(matrix), matrix.dtype), matrix) if on_cpu() else matrix.sum(0)
