"""The switch between the plain code, which defines every result, and its fast stand-ins.

A function marked `@replaceable` is the definition: read it, and ignore the mark. When it is
called, the function that `fast.STAND_INS` lists for it runs in its place, with the same arguments
and the same random numbers. The tests hold the two equal up to rounding.
"""

import functools
import importlib
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

import jax

from phi4rg.numerics import numpy_broadcasting

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# `jax.jit` knows of this value, and compiles a function again when it changes.
_fast_code_wanted = jax.make_user_context(True)


def fast_code(enabled: bool) -> AbstractContextManager[None]:
    """Choose which code runs inside a `with` block, in this thread.

    `stream` and `run_stage` follow their own setting instead, so give them `fast=False`.

    Args:
        enabled: False runs only the plain reference code, as the setting `fast=false` does.

    Example:
        with phi4rg.fast_code(False):
            phi, info = phi4rg.ddhmc(theory, dt=0.2)(key, phi)
    """
    return _fast_code_wanted(bool(enabled))


@functools.cache
def fallback_note() -> str | None:
    """Return why the fast code cannot run on this release of JAX, or None if it can."""
    try:
        importlib.import_module("phi4rg.fast.compiler")
    except ImportError as error:
        return (
            f"JAX {jax.__version__} lacks something that phi4rg's fast code needs ({error}), so "
            "the plain code runs instead. It is as accurate, but many times slower; for speed, "
            "upgrade phi4rg or install the release of JAX in its constraints.txt."
        )
    return None


@functools.cache
def _stand_in(plain_name: str) -> Callable[..., Any] | None:
    """Import the fast version of a plain function, or return None if fast code cannot run."""
    if fallback_note():
        _warn_of_fallback()
        return None
    fast_name = importlib.import_module("phi4rg.fast").STAND_INS[plain_name]
    module, _, function = fast_name.partition(":")
    return getattr(importlib.import_module(f"phi4rg.fast.{module}"), function)


@functools.cache
def _warn_of_fallback() -> None:
    warnings.warn(str(fallback_note()), RuntimeWarning, stacklevel=1)


def replaceable(plain: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a function of `fast/` stand in for this one.

    A stand-in returns NotImplemented for arguments that it does not serve, and `plain` runs.
    """
    plain_name = f"{plain.__module__.removeprefix('phi4rg.')}:{plain.__name__}"

    @functools.wraps(plain)
    @numpy_broadcasting()
    def fast_or_plain(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        stand_in = _stand_in(plain_name) if _fast_code_wanted.value else None
        result = stand_in(*args, **kwargs) if stand_in else NotImplemented
        return plain(*args, **kwargs) if result is NotImplemented else result

    return fast_or_plain
