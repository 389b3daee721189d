"""The action (the paper's Eq. 1) and its force."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from phi4rg.lattice.geometry import Field, Scalar, neighbour_sum


class Theory(NamedTuple):
    """The couplings. A pytree, so that new values do not recompile a jitted function."""

    kappa: Scalar = 0.340301
    lam: Scalar = 1.0


def potential(phi: Field, theory: Theory) -> Field:
    """phi^2 + lam (phi^2 - 1)^2 at each site."""
    square = phi * phi
    return square + theory.lam * (square - 1) ** 2


def potential_slope(phi: Field, theory: Theory) -> Field:
    """The derivative of `potential`."""
    return phi * (2 - 4 * theory.lam + 4 * theory.lam * phi * phi)


def site_action(phi: Field, theory: Theory) -> Field:
    """The action by site, each link shared evenly between its ends."""
    return potential(phi, theory) - theory.kappa * phi * neighbour_sum(phi)


def action(phi: Field, theory: Theory) -> Float[Array, ""]:
    """S = -2 kappa sum_{x,mu} phi_x phi_{x+mu} + sum_x [phi_x^2 + lam (phi_x^2 - 1)^2]."""
    return jnp.sum(site_action(phi, theory))


def force(phi: Field, theory: Theory) -> Field:
    """-dS/dphi."""
    return 2 * theory.kappa * neighbour_sum(phi) - potential_slope(phi, theory)
