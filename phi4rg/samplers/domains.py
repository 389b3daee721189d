"""Cutting a lattice into red and black domains, like a checkerboard of small boxes."""

import math

import numpy as np
from jaxtyping import Int

from phi4rg.lattice.fields import Shape
from phi4rg.lattice.theory import Action
from phi4rg.samplers.overrelaxation import overrelaxations
from phi4rg.samplers.trajectory import Dynamics

# Small domains take long steps, which relax long waves sooner. docs/performance.md has the trials.
_BEST_SIDE = 4
_LARGEST_SIDE_IN_2D = 8
# A single site swings at one frequency, and the trajectory of a whole domain could bring it back
# to its start. So it takes only one step for this many.
_STEPS_PER_STEP_OF_A_SITE = 2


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


def domain_shape(shape: Shape, domain: int | None, theory: Action) -> Shape:
    """Return the sides of a domain: `domain` along every axis, or else each axis's default.

    Where overrelaxation moves the long waves, the default is a single site if the links allow it.
    Domains of one colour must not interact, so sides that would let them are refused.
    """
    dim = len(shape)
    reach = theory.reach
    if theory.holds_magnetization and domain == 1:
        raise ValueError("a domain of one site cannot move at a fixed magnetization")
    if domain is None and overrelaxations(theory) and reach == 1:
        domain = 1
    shortest = max(reach, 2) if theory.holds_magnetization else reach
    sides = tuple(domain or default_domain(extent, dim, shortest) for extent in shape)
    if min(sides) < reach:
        raise ValueError(f"links of length {reach} need domains at least that wide, not {sides}")
    for extent, side in zip(shape, sides, strict=True):
        if extent % (2 * side):
            raise ValueError(
                f"domains of side {side} need L to be a multiple of {2 * side}, or two of one "
                f"colour would touch; L={extent} takes side {default_domain(extent, dim, reach)}"
            )
    return sides


def is_single_vector(sides: Shape, theory: Action) -> bool:
    """Whether a domain is one site with several components."""
    return theory.field.components > 1 and math.prod(sides) == 1


def dynamics_of_domain(dynamics: Dynamics, sides: Shape, theory: Action) -> Dynamics:
    """Return the trajectory of a domain, which is shorter if that `is_single_vector`."""
    if not is_single_vector(sides, theory):
        return dynamics
    return dynamics._replace(steps=math.ceil(dynamics.steps / _STEPS_PER_STEP_OF_A_SITE))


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
