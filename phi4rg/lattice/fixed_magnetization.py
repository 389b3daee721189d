"""The ensemble of the fields that have one magnetization m = sum_x phi_x / V.

Its weight is exp(-S) delta(sum_x phi_x - V m). The chemical potential is the derivative of its free
energy F = -log Z,

    mu = (1/V) dF/dm = < sum_x dS/dphi_x > / V,

and on a large lattice it is the external field h that would give this m.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array

from phi4rg.lattice.densities import Density, LocalTerms
from phi4rg.lattice.fields import Fields, PerField, Scalar

CHEMICAL_POTENTIAL = "chemical_potential"
MAGNETIZATION_ERROR = "magnetization_error"  # a field's m, less the one that it should have
# The package's own fields miss their m by under 1e-6. Beyond this, a field has another one.
LARGEST_MAGNETIZATION_ERROR = 1e-4


def with_magnetization(phis: Fields, magnetization: Scalar) -> Fields:
    """Add a constant to each field of a batch (n, L, ..., L, T), so that it has this mean."""
    excess = phis - magnetization
    # One axis at a time, since a single long sum would round too much.
    for axis in range(1, phis.ndim):
        excess = excess.mean(axis, keepdims=True)
    return (phis - excess).astype(phis.dtype)


def _excess(terms: LocalTerms) -> Fields:
    return terms.phi - terms.theory.couplings["magnetization"]


def _share_of_variance(terms: LocalTerms) -> Fields:
    """Return u (u V'' - V') with u = phi - m. Its mean plus 2 is V times the variance of sd_phi."""
    u = _excess(terms)
    slope, change_along_u = jax.jvp(terms.theory.slope, (terms.phi,), (jnp.asarray(u),))
    return u * (change_along_u - slope)


CONSTRAINT_DENSITIES: dict[str, Density] = {
    CHEMICAL_POTENTIAL: lambda terms: terms.gradient,
    MAGNETIZATION_ERROR: _excess,
    "own_variance": _share_of_variance,
}


def constrained_identities(means: Mapping[str, Array], volume: int) -> dict[str, PerField]:
    """Turn the Schwinger-Dyson identities of a free magnetization into those of a fixed one.

    An identity comes from a change of variables phi -> phi + epsilon f. Only f - mean(f) keeps m,
    so the lattice mean of f dS/dphi - div f gains two terms:

        - mean(f) mean(dS/dphi) + sum_xy (df_x / dphi_y) / V^2

    Args:
        means: each field's lattice means of the identities, of `phi3` and of what else is measured.
        volume: the number of sites V.
    """
    mu = means[CHEMICAL_POTENTIAL]
    for_linear_f = 1 / volume - means["m"] * mu
    return {
        "sd_phi": means["sd_phi"] + for_linear_f,
        "sd_phi3": means["sd_phi3"] + 3 * means["phi2"] / volume - means["phi3"] * mu,
        "sd_link": means["sd_link"] + for_linear_f,
    }
