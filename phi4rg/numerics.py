"""Working under whatever options for numbers a user has given to JAX, such as JAX_ENABLE_X64=1.

Each of these holds only within a `with` block or a decorated function, and only in this thread.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

# On a CPU, XLA hands sums to a library, which in jaxlib 0.10.2 gets some sums of products wrong
# without any sign (jax-ml/jax#39103). With this option it hands over matrix products alone.
_SUMS_WITHOUT_LIBRARY = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
}


@contextlib.contextmanager
def numpy_broadcasting() -> Iterator[None]:
    """Let arrays of different ranks broadcast, which JAX_NUMPY_RANK_PROMOTION may forbid."""
    with jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def default_numerics() -> Iterator[None]:
    """Compute as JAX does by default, in single precision.

    Runs and streams do so, in order that a seed gives the same fields in any environment. The plain
    functions, such as `hmc`, instead follow the precision of the field that they are given.
    """
    with (
        jax.enable_x64(False),
        numpy_broadcasting(),
        jax.numpy_dtype_promotion("standard"),
        jax.threefry_partitionable(True),
    ):
        yield


@contextlib.contextmanager
def users_precision() -> Iterator[None]:
    """Allow double precision again within `default_numerics`, if the user has switched it on."""
    with jax.enable_x64(jax.enable_x64.get_global()):
        yield


@functools.cache
def options_for_reliable_sums() -> dict[str, Any]:
    """Return the options of XLA that keep sums right. Other releases and devices need none."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_SUMS_WITHOUT_LIBRARY).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _SUMS_WITHOUT_LIBRARY


def jit_with_reliable_sums(function: Callable[..., Any]) -> Callable[..., Any]:
    """Jit a function with the `options_for_reliable_sums`. JAX starts only at its first call."""
    jitted = functools.cache(
        lambda: jax.jit(function, compiler_options=options_for_reliable_sums() or None)
    )
    return lambda *arguments: jitted()(*arguments)
