"""The periodic hypercubic lattice: its shape, its shifts, and the orbits of its symmetry group."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from phi4rg.lattice.fields import Field, Shape

Offset = tuple[int, ...]
DIMENSIONS = (2, 3, 4)


def shape_of(size: int | Shape, dim: int, T: int | None = None) -> Shape:
    """Return the lattice's shape (L, ..., L, T). T defaults to L, and a shape is returned as is."""
    if isinstance(size, tuple | list):
        return tuple(size)
    return (size,) * (dim - 1) + (T or size,)


def level_shape(level: Mapping[str, Any], dim: int) -> Shape:
    """Return the shape of the lattice that a summary's level describes. Format 1 has no T."""
    return shape_of(level["L"], dim, level.get("T"))


def shift(phi: Array, offset: Offset, first_axis: int = 0) -> Array:
    """Return phi(x + offset) with periodic boundaries. For a batch, give `first_axis=1`."""
    axes = range(first_axis, first_axis + len(offset))
    return jnp.roll(phi, tuple(-step for step in offset), tuple(axes))


def neighbour_sum(phi: Field, distance: int = 1, dim: int | None = None) -> Field:
    """Return sum_mu phi(x + distance mu) + phi(x - distance mu), with the shape of phi.

    The lattice is the first `dim` axes of phi; by default, all of them.
    """
    axes = range(dim or phi.ndim)
    terms = [jnp.roll(phi, step, axis) for axis in axes for step in (distance, -distance)]
    return sum(terms[1:], terms[0])


def orbit(offset: Offset) -> list[Offset]:
    """Return every image of an offset under permutations and reflections of the axes, sorted."""
    images = set()
    for permuted in itertools.permutations(offset):
        for signs in itertools.product((1, -1), repeat=len(offset)):
            images.add(tuple(sign * step for sign, step in zip(signs, permuted, strict=True)))
    return sorted(images)


def orbit_representatives(dim: int, radius: int) -> list[Offset]:
    """Return one offset, with descending components, of each orbit in the box |r_mu| <= radius."""
    ascending = itertools.combinations_with_replacement(range(radius + 1), dim)
    return sorted(offset[::-1] for offset in ascending)
