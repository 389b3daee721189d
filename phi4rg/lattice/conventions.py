"""Conversions between (kappa, lam) and the mass conventions of other codes.

With the half:    S = sum_x [(d chi)^2 / 2 + mass2 chi^2 / 2 + quartic chi^4]
Without the half: S = sum_x [(d chi)^2     + mass2 chi^2     + quartic chi^4]

Both equal this package's action, less the constant lam V, for the field chi = field_scale * phi.
A coupling written g / 4! or g / 4 is g = 24 quartic or g = 4 quartic.
"""

import math
from typing import NamedTuple

from phi4rg.errors import UserError
from phi4rg.lattice.theory import Action, Theory


class MassCouplings(NamedTuple):
    """The couplings of a mass convention, whose field is `field_scale` times ours."""

    mass2: float
    quartic: float
    field_scale: float


def _squared_field_scale(kappa: float, half: bool) -> float:
    return 2 * kappa if half else kappa


def to_mass(theory: Action, dim: int, *, half: bool) -> MassCouplings:
    """Convert (kappa, lam) to a mass convention.

        mass2 = (1 - 2 lam) / kappa - 2 dim,    quartic = lam / field_scale^4

    Args:
        theory: the action, with plain numbers as couplings.
        dim: the number of lattice dimensions.
        half: whether the kinetic and the mass term carry a factor 1/2.

    Returns:
        The numbers `mass2`, `quartic` and `field_scale`. The last is sqrt(2 kappa) with the half,
        and sqrt(kappa) without.
    """
    kappa = float(theory.kappa)
    lam = float(theory.couplings["lam"])
    if not kappa > 0:
        raise UserError(f"kappa={kappa} has no mass convention; give a kappa above 0")
    squared_scale = _squared_field_scale(kappa, half)
    mass2 = (1 - 2 * lam) / kappa - 2 * dim
    return MassCouplings(mass2, lam / squared_scale**2, math.sqrt(squared_scale))


def from_mass(mass2: float, quartic: float, dim: int, *, half: bool) -> tuple[Theory, float]:
    """Convert a mass convention to (kappa, lam). This is the inverse of `to_mass`.

    Args:
        mass2: the bare squared mass, a number.
        quartic: the coefficient of the field's fourth power, a number.
        dim: the number of lattice dimensions.
        half: whether the kinetic and the mass term carry a factor 1/2.

    Returns:
        The `Theory`, and the `field_scale` by which to divide the other convention's fields.
    """
    if not (quartic > 0 or (quartic == 0 and mass2 > 0)):
        raise UserError(
            f"mass2={mass2}, quartic={quartic} is an unbounded action; "
            "give a positive quartic, or a positive mass2 with quartic=0"
        )
    # lam = g kappa^2, so kappa solves 2 g kappa^2 + b kappa = 1.
    g = 4 * quartic if half else quartic
    b = mass2 + 2 * dim
    kappa = 2 / (b + math.sqrt(b * b + 8 * g))
    return Theory(kappa, g * kappa**2), math.sqrt(_squared_field_scale(kappa, half))
