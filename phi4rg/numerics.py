"""Working under whatever options for numbers a user has given to JAX, such as JAX_ENABLE_X64=1.

Each of these holds only within a `with` block or a decorated function, and only in this thread.
"""

import contextlib
from collections.abc import Iterator

import jax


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
