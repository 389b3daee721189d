"""Overrelaxation: each site is reflected about the force that its neighbours and h exert on it.

    phi' = 2 (phi . B) B / (B . B) - phi,    B = 2 kappa hopping_sum + h e_0

That keeps phi . phi and phi . B, and so the action. It needs no random numbers, and lets long waves
of the field's direction travel where a trajectory in a small domain lets them only diffuse.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from phi4rg.lattice.fields import Field, FieldKind, Shape
from phi4rg.lattice.theory import Action

# The passes over the lattice in each DD-HMC sweep.
PASSES_PER_SWEEP = 2
_SMALLEST_SQUARE = 1e-30  # where B vanishes, phi goes to -phi


def overrelaxations(theory: Action) -> int:
    """Return the number of passes in a sweep.

    One component has no direction to turn, and the reflection would change an anisotropy's energy.
    """
    can_overrelax = theory.field.components > 1 and theory.is_symmetric_but_for_h
    return PASSES_PER_SWEEP if can_overrelax else 0


def site_turns(sides: Shape, reach: int) -> Int[np.ndarray, "2 *sides"]:
    """Return in which turn, from 0 to `reach`, each site of a red and of a black domain moves.

    No link joins two sites of one turn. Black domains take their turns in reverse. With nearest
    neighbours a pass then carries waves as far as one over a checkerboard of single sites does.
    """
    red = np.indices(sides, np.int32).sum(0, dtype=np.int32) % (reach + 1)
    return np.stack([red, reach - red])


def linear_force(hopping_sum: Field, theory: Action) -> Field:
    """Return B, the part of -dS/dphi that does not depend on the site itself."""
    force = 2 * theory.kappa * hopping_sum
    if not theory.has_external_field:
        return force
    h = -theory.polynomial[1] * jnp.ones_like(theory.field.along_external_field(force))
    return force + theory.field.pointing_along_h(h)


def reflection_factor(phi: Field, force: Field, field: FieldKind) -> Array:
    """Return 2 (phi . B) / (B . B) at each site."""
    return 2 * field.dot(phi, force) / (field.dot(force, force) + _SMALLEST_SQUARE)


def overrelax_domain(
    phi: Field,
    moving_sum: Callable[[Field], Field],
    frozen_sum: Field,
    turns: Int[Array, "*sides"],
    theory: Action,
) -> Field:
    """Reflect each site of one domain once.

    Args:
        phi: the domain's sites.
        moving_sum: gives the part of `theory.hopping_sum` that comes from those sites.
        frozen_sum: the part that comes from the fixed sites around them.
        turns: its colour's `site_turns`.
        theory: the action.
    """
    field = theory.field
    for turn in range(theory.reach + 1):
        force = linear_force(moving_sum(phi) + frozen_sum, theory)
        reflected = field.for_each_component(reflection_factor(phi, force, field)) * force - phi
        phi = jnp.where(field.for_each_component(turns == turn), reflected, phi)
    return phi
