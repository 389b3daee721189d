"""Shifting, padding and cutting arrays in ways that vectorize."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from phi4rg.fast.compiler import fusion_barrier
from phi4rg.lattice.fields import Fields, RealVector
from phi4rg.lattice.theory import Action


def largest_divisor(count: int, most: int) -> int:
    """Return the size of the largest equal pieces of `count` that have at most `most` items."""
    return next(size for size in range(max(1, min(count, most)), 0, -1) if count % size == 0)


def take(array: Array, rows: Array | np.ndarray) -> Array:
    """Return array[rows] without checking the bounds."""
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def shifter(array: Array, reach: int) -> Callable[[int, int], Array]:
    """Return `shifted(step, axis)`, which equals `jnp.roll(array, -step, axis)` up to `reach`.

    Each shift is cut from one flat copy, and so vectorizes. A roll of the last axis does not.
    """
    margin = reach * math.prod(array.shape[1:])
    flat = jnp.pad(array.ravel(), margin, mode="wrap")

    def shifted(step: int, axis: int) -> Array:
        def cut(steps: int) -> Array:
            start = margin + steps * math.prod(array.shape[axis + 1 :])
            return flat[start : start + array.size].reshape(array.shape)

        if axis == 0:
            return cut(step)
        extent = array.shape[axis]
        forward = step % extent
        coordinate = jax.lax.broadcasted_iota(jnp.int32, array.shape, axis)
        return jnp.where(coordinate < extent - forward, cut(forward), cut(forward - extent))

    return shifted


def pad_periodically(array: Array, margins: Sequence[int]) -> Array:
    """Add this many periodic images at both ends of each axis."""
    if any(margin > extent for margin, extent in zip(margins, array.shape, strict=True)):
        return jnp.pad(array, [(margin, margin) for margin in margins], mode="wrap")

    def pad_axis(array: Array, axis: int) -> Array:
        margin = margins[axis]
        cut = functools.partial(jax.lax.slice_in_dim, array, axis=axis)
        # Fused with its slices, a concatenation goes site by site instead of copying lines.
        last, first = fusion_barrier(lambda: (cut(-margin, None), cut(0, margin)))
        return fusion_barrier(lambda: jnp.concatenate([last, array, first], axis))

    padded_axes = np.flatnonzero(margins).tolist()
    return functools.reduce(pad_axis, reversed(padded_axes), array)


def with_margin(phis: Fields, reach: int, dim: int | None = None) -> Fields:
    """Give each field of a batch `reach` periodic images on every side of its last `dim` axes."""
    dim = dim or phis.ndim - 1
    return pad_periodically(phis, (*(0,) * (phis.ndim - dim), *(reach,) * dim))


def for_components_first(theory: Action) -> Action:
    """Return the same action, for arrays whose first axis holds any components.

    A scalar product is then a sum of whole arrays, which vectorizes.
    """
    if theory.field.components == 1:
        return theory
    values, (names, user_potential, field) = theory.tree_flatten()
    static = (names, user_potential, RealVector(field.components, axis=0))
    return Action.tree_unflatten(static, values)


def components_first(phis: Fields, theory: Action) -> Array:
    """Move the components of a batch, if it has any, before all other axes."""
    if theory.field.components == 1:
        return phis
    return fusion_barrier(lambda: jnp.moveaxis(phis, -1, 0))
