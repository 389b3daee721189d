"""Shifts and the orbits of the hypercubic group."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.fusion import apart

Field = Float[Array, "*lattice"]
Fields = Float[Array, "n *lattice"]
Scalar = Float[Array, ""] | float
Offset = tuple[int, ...]
Shape = tuple[int, ...]
DIMENSIONS = (2, 3, 4)


def shape_of(size: int | Shape, dim: int, T: int | None = None) -> Shape:
    """That of one field: L^(dim - 1) x T, where T is L unless it is given."""
    return tuple(size) if isinstance(size, tuple | list) else (*(size,) * (dim - 1), T or size)


def shift(phi: Field, r: Offset) -> Field:
    """phi(x + r), with periodic boundaries."""
    return jnp.roll(phi, tuple(-c for c in r), tuple(range(len(r))))


def shifter(x: Array, reach: int) -> Callable[[int, int], Array]:
    """`at(step, axis)` is x that many steps further along an axis, up to `reach` either way.

    Each is cut from one flat copy, and so vectorizes; a roll of the last axis does not.
    """
    margin = reach * math.prod(x.shape[1:])
    flat = jnp.pad(x.ravel(), margin, mode="wrap")

    def at(step: int, axis: int) -> Array:
        def cut(by: int) -> Array:
            start = margin + by * math.prod(x.shape[axis + 1 :])
            return flat[start : start + x.size].reshape(x.shape)

        if axis == 0:
            return cut(step)
        extent = x.shape[axis]
        forward, place = step % extent, jax.lax.broadcasted_iota(jnp.int32, x.shape, axis)
        return jnp.where(place < extent - forward, cut(forward), cut(forward - extent))

    return at


def wrapped(x: Array, margins: Sequence[int]) -> Array:
    """x with so many periodic images at both ends of each axis."""
    if any(margin > extent for margin, extent in zip(margins, x.shape, strict=True)):
        return jnp.pad(x, [(margin, margin) for margin in margins], mode="wrap")

    def along(x: Array, axis: int) -> Array:
        margin, cut = margins[axis], functools.partial(jax.lax.slice_in_dim, x, axis=axis)
        # Fused with its slices, a concatenation goes site by site instead of copying lines.
        last, first = apart(lambda: (cut(-margin, None), cut(0, margin)))
        return apart(lambda: jnp.concatenate([last, x, first], axis))

    return functools.reduce(along, np.flatnonzero(margins)[::-1].tolist(), x)


def take(x: Array, rows: Array | np.ndarray) -> Array:
    """x[rows], for rows that are known to exist."""
    return x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def neighbour_sum(phi: Field, distance: int = 1) -> Field:
    """The sum of phi over the 2 dim sites that lie `distance` steps along the axes from each."""
    steps = (distance, -distance)
    terms = [jnp.roll(phi, step, axis) for axis in range(phi.ndim) for step in steps]
    return sum(terms[1:], terms[0])


def orbit(r: Offset) -> list[Offset]:
    """Every image of r under axis permutations and reflections."""
    signs = list(itertools.product((1, -1), repeat=len(r)))
    images = {
        tuple(s * c for s, c in zip(sign, permuted, strict=True))
        for permuted in itertools.permutations(r)
        for sign in signs
    }
    return sorted(images)


def orbit_representatives(dim: int, radius: int) -> list[Offset]:
    """One offset with descending components for each orbit in the box |r_mu| <= radius."""
    rising = itertools.combinations_with_replacement(range(radius + 1), dim)
    return sorted(r[::-1] for r in rising)


def level_shape(level: Mapping[str, Any], dim: int) -> Shape:
    """That of the fields which a summary's level describes. Format 1 has no T."""
    return shape_of(level["L"], dim, level.get("T"))
