"""Cutting a lattice into red and black domains, like a checkerboard of small boxes."""

import math

import numpy as np
from jaxtyping import Int

from phi4rg.lattice.fields import Shape

# Small domains take long steps, which relax long waves sooner. docs/performance.md has the trials.
_BEST_SIDE = 4
_LARGEST_SIDE_IN_2D = 8


def default_domain(size: int, dim: int, reach: int = 1) -> int:
    """Return the side nearest 4 that fits an even number of times into an even `size`.

    It is at most 8 in two dimensions and 4 in more, unless no such side fits. It is at least
    `reach`, because no link may cross a whole domain.
    """
    if size % 2:
        raise ValueError(f"red and black domains cannot tile L={size}; use an even L, or hmc")
    fitting = [side for side in range(reach, size // 2 + 1) if size % (2 * side) == 0] or [1]
    largest = _LARGEST_SIDE_IN_2D if dim <= 2 else _BEST_SIDE
    small = [side for side in fitting if side <= largest]
    if not small:
        return fitting[0]
    return min(small, key=lambda side: max(side / _BEST_SIDE, _BEST_SIDE / side))


def domain_shape(shape: Shape, domain: int | None, reach: int) -> Shape:
    """Return the sides of a domain: `domain` along every axis, or else each axis's default.

    Domains of one colour must not interact, so sides that would let them are refused.
    """
    dim = len(shape)
    sides = tuple(domain or default_domain(extent, dim, reach) for extent in shape)
    if min(sides) < reach:
        raise ValueError(f"links of length {reach} need domains at least that wide, not {sides}")
    for extent, side in zip(shape, sides, strict=True):
        if extent % (2 * side):
            raise ValueError(
                f"domains of side {side} need L to be a multiple of {2 * side}, or two of one "
                f"colour would touch; L={extent} takes side {default_domain(extent, dim, reach)}"
            )
    return sides


def domain_sites(shape: Shape, sides: Shape) -> Int[np.ndarray, "2 domain *sides"]:
    """Return the sites of each red domain and of each black one, as indices of the flat lattice."""
    sites = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    domains_per_axis = [extent // side for extent, side in zip(shape, sides, strict=True)]
    red_and_black: tuple[list[np.ndarray], ...] = ([], [])
    for position in np.ndindex(*domains_per_axis):
        corner = np.multiply(position, sides)
        box = tuple(map(slice, corner, corner + sides))
        red_and_black[sum(position) % 2].append(sites[box])
    return np.array(red_and_black)
