"""Conversions between (kappa, lam) and the mass conventions of other codes.

With the half:    S = sum_x [(d chi)^2 / 2 + mass2 chi^2 / 2 + quartic chi^4]
Without the half: S = sum_x [(d chi)^2     + mass2 chi^2     + quartic chi^4]

Both equal this package's action, less the constant lam V, for chi = field_scale * phi.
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


def to_mass(theory: Action, dim: int, *, half: bool) -> MassCouplings:
    """(kappa, lam) in a mass convention."""
    kappa, lam = float(theory.kappa), float(theory.couplings["lam"])
    if not kappa > 0:
        raise UserError(f"kappa={kappa} has no mass convention; give a kappa above 0")
    scale2 = 2 * kappa if half else kappa
    return MassCouplings((1 - 2 * lam) / kappa - 2 * dim, lam / scale2**2, math.sqrt(scale2))


def from_mass(mass2: float, quartic: float, dim: int, *, half: bool) -> tuple[Theory, float]:
    """The theory, and the `field_scale` by which to divide the other code's fields."""
    if not (quartic > 0 or (quartic == 0 and mass2 > 0)):
        raise UserError(
            f"mass2={mass2}, quartic={quartic} is an unbounded action; "
            "give a positive quartic, or a positive mass2 with quartic=0"
        )
    # kappa solves 2 g kappa^2 + b kappa = 1.
    g, b = quartic * (4 if half else 1), mass2 + 2 * dim
    kappa = 2 / (b + math.sqrt(b * b + 8 * g))
    return Theory(kappa, g * kappa**2), math.sqrt(2 * kappa if half else kappa)
