"""Checking a user's own upscaler before any time is spent on it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import PRNGKeyArray

from phi4rg.errors import UserError
from phi4rg.flow.upscaler import Upscaler
from phi4rg.lattice.fields import REAL_SCALAR, FieldKind, Fields, PerField, field_of_batch
from phi4rg.lattice.random_numbers import key_of_seed
from phi4rg.lattice.theory import Action
from phi4rg.plugins import blame_user_code, program_text, require_array, require_pair

_EXPECTED_FORM = (
    "an upscaler is a subclass of phi4rg.Upscaler, made as NAME(dim, rngs), with the methods "
    "upscale(keys, coarse) -> (psi, log_q) and downscale(psi) -> (coarse, log_q) in pure JAX"
)
_PROBE_COUNT, _PROBE_SIZE = 3, 4  # the coarse fields on which it is tried
_TOLERANCE = 1e-3


def make_upscaler(
    make: Callable[..., Any], dim: int, key: PRNGKeyArray, name: str, field: FieldKind = REAL_SCALAR
) -> Upscaler:
    """Call a user's `make(dim, rngs)`, and check that the result can be trained and cascaded."""
    with blame_user_code(f"upscaler={name} cannot be made", _EXPECTED_FORM):
        upscaler = make(dim, nnx.Rngs(key))
    check_upscaler(upscaler, dim, name, field)
    return upscaler


def _probe_fields(dim: int, size: int, field: FieldKind) -> np.ndarray:
    shape = (_PROBE_COUNT, *field.shape_on((size,) * dim))
    return np.random.RandomState(0).normal(0.2, 0.8, shape).astype(np.float32)


def _check_result(method: str, result: Any, expected: tuple[int, ...]) -> None:
    fields, log_q = require_pair(result, f"(fields, log_q) of {method}")
    require_array(fields, f"the fields of {method}", expected)
    require_array(log_q, f"log_q of {method}", expected[:1])


def _round_trip(upscaler: Upscaler, coarse: Fields, dim: int) -> tuple[PerField, Fields, PerField]:
    """Upscale and downscale again. Returns the first log q, the coarse field, and the second."""
    keys = jax.random.split(key_of_seed(0), len(coarse))
    field = field_of_batch(coarse, dim)
    upscaled = upscaler.upscale(keys, coarse)
    _check_result("upscale", upscaled, (len(coarse), *field.shape_on((2 * _PROBE_SIZE,) * dim)))
    psi, log_q = upscaled
    downscaled = upscaler.downscale(psi)
    _check_result("downscale", downscaled, coarse.shape)
    return log_q, *downscaled


def _check_conditioning(upscaler: Upscaler, theory: Action) -> None:
    """Try `between` with traced couplings. Only a cascade calls it, after the whole training."""
    with contextlib.suppress(KeyError, AttributeError):  # it may ask for a coupling of its theory
        conditioned = upscaler.between(theory, theory)
        if not hasattr(conditioned, "upscale"):
            raise TypeError(f"between returned {conditioned!r:.20}, and no upscaler")


def check_upscaler(upscaler: Any, dim: int, name: str, field: FieldKind = REAL_SCALAR) -> None:
    """Refuse an upscaler that cannot run, or whose two directions disagree."""
    if not isinstance(upscaler, Upscaler):
        raise UserError(f"upscaler={name} is a {type(upscaler).__name__}; {_EXPECTED_FORM}")
    for path, leaf in jax.tree.leaves_with_path(upscaler):
        if not (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)):
            raise UserError(
                f"upscaler={name} holds {jax.tree_util.keystr(path)}, which cannot be trained; "
                "keep only real weights in the module, and draw noise from `keys`"
            )
    coarse = _probe_fields(dim, _PROBE_SIZE, field)
    with blame_user_code(f"upscaler={name} cannot run", _EXPECTED_FORM):
        log_q, coarse_again, log_q_again = jax.jit(_round_trip, static_argnums=2)(
            upscaler, coarse, dim
        )
        jax.eval_shape(_check_conditioning, upscaler, Action(components=field.components))
    for what, one, other in [("coarse field", coarse, coarse_again), ("log q", log_q, log_q_again)]:
        if not np.allclose(one, other, _TOLERANCE, _TOLERANCE):
            raise UserError(
                f"upscaler={name} is inconsistent: downscale does not give back the {what} of "
                "upscale, so training would fit another density than is sampled; make each the "
                "inverse of the other"
            )


def upscaler_signature(upscaler: Upscaler, dim: int, field: FieldKind = REAL_SCALAR) -> list[float]:
    """Return log q of a few fixed fields. For given weights, it tells one code from another."""
    psi = _probe_fields(dim, 2 * _PROBE_SIZE, field)
    _, log_q = jax.jit(lambda upscaler, psi: upscaler.downscale(psi))(upscaler, psi)
    return np.asarray(log_q, float).tolist()


def upscaler_behaviour(upscaler: Upscaler, dim: int, field: FieldKind = REAL_SCALAR) -> str:
    """Return the program of both directions as text, for the checksum of a run."""
    return program_text(
        functools.partial(_round_trip, dim=dim), upscaler, _probe_fields(dim, _PROBE_SIZE, field)
    )
