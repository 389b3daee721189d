"""Conversions between (kappa, lam) and the mass conventions of other codes.

With the half:    S = sum_x [(d Phi)^2 / 2 + mass2 Phi^2 / 2 + quartic Phi^4 - H Phi]
Without the half: S = sum_x [(d Phi)^2     + mass2 Phi^2     + quartic Phi^4 - H Phi]

Both equal this package's action, less the constant lam V, for the field Phi = field_scale * phi
and h = field_scale * H. A coupling written g / 4! or g / 4 is g = 24 quartic or g = 4 quartic.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COUPLINGS, MAGNETIZATION, STANDARD, Couplings, couplings_in
from phi4rg.lattice.theory import Action, Theory

# The couplings that stand in place of kappa and lam.
MASS_COUPLINGS = ("mass2", "quartic")
# With units=mass these are stated for Phi: their value for phi, times this power of field_scale.
POWERS_OF_FIELD_SCALE = {"h": -1, MAGNETIZATION: 1}
# A conversion there and back changes a coupling only beyond this many digits.
_DIGITS = 12
# lam changes the critical kappa so little that each step gains about a digit.
_CRITICAL_LINE_STEPS = 12


class MassCouplings(NamedTuple):
    """The couplings of a mass convention, whose field is `field_scale` times ours."""

    mass2: float
    quartic: float
    field_scale: float


def _squared_field_scale(kappa: Any, half: bool) -> Any:
    return 2 * kappa if half else kappa


def _number(value: Any) -> Any:
    """Return a plain float, or a `pyerrors.Obs` as it is, so that its error is propagated."""
    return value if hasattr(value, "gamma_method") else float(value)


def _square_root(value: Any) -> Any:
    return math.sqrt(value) if isinstance(value, float) else value.sqrt()


def to_mass(theory: Action, dim: int, *, half: bool) -> MassCouplings:
    """Convert (kappa, lam) to a mass convention.

        mass2 = (1 - 2 lam) / kappa - 2 dim,    quartic = lam / field_scale^4

    Args:
        theory: the action. Its couplings are plain numbers or `pyerrors.Obs`.
        dim: the number of lattice dimensions.
        half: whether the kinetic and the mass term carry a factor 1/2.

    Returns:
        `mass2`, `quartic` and `field_scale`. The last is sqrt(2 kappa) with the half, and
        sqrt(kappa) without. Each is an `Obs` with its error if it depends on one.
    """
    kappa = _number(theory.kappa)
    lam = _number(theory.couplings["lam"])
    if not float(kappa) > 0:
        raise UserError(f"kappa={kappa} has no mass convention; give a kappa above 0")
    squared_scale = _squared_field_scale(kappa, half)
    mass2 = (1 - 2 * lam) / kappa - 2 * dim
    return MassCouplings(mass2, lam / squared_scale**2, _square_root(squared_scale))


def from_mass(mass2: float, quartic: float, dim: int, *, half: bool) -> tuple[Theory, float]:
    """Convert a mass convention to (kappa, lam). This is the inverse of `to_mass`.

    Args:
        mass2: the bare squared mass, a number or a `pyerrors.Obs`.
        quartic: the coefficient of the field's fourth power, likewise.
        dim: the number of lattice dimensions.
        half: whether the kinetic and the mass term carry a factor 1/2.

    Returns:
        The `Theory`, and the `field_scale` by which to divide the other convention's fields.
    """
    if not (float(quartic) > 0 or (float(quartic) == 0 and float(mass2) > 0)):
        raise UserError(
            f"mass2={mass2}, quartic={quartic} is an unbounded action; "
            "give a positive quartic, or a positive mass2 with quartic=0"
        )
    # lam = g kappa^2, so kappa solves 2 g kappa^2 + b kappa = 1.
    g = (4 if half else 1) * _number(quartic)
    b = _number(mass2) + 2 * dim
    kappa = 2 / (b + _square_root(b * b + 8 * g))
    return Theory(kappa, g * kappa**2), _square_root(_squared_field_scale(kappa, half))


def at_fixed_quartic(kappa: float, quartic: float, *, half: bool) -> Theory:
    """Return the theory that has this kappa, among those with this quartic coupling."""
    return Theory(kappa, quartic * _squared_field_scale(kappa, half) ** 2)


def critical_theory(
    kappa_critical_at: Callable[[float], float], first_lam: float, quartic: float, *, half: bool
) -> Theory:
    """Return the theory where the critical line crosses the line of one quartic coupling.

    Args:
        kappa_critical_at: gives the critical kappa of a lam.
        first_lam: a guess at the result's lam.
        quartic: the coefficient of Phi^4.
        half: whether the kinetic and the mass term carry a factor 1/2.
    """
    theory = Theory(lam=first_lam)
    for _ in range(_CRITICAL_LINE_STEPS):
        previous = theory
        theory = at_fixed_quartic(kappa_critical_at(float(theory.lam)), quartic, half=half)
        if theory == previous:
            break
    return theory


def coupling_names() -> tuple[str, ...]:
    """Return the name of every numerical coupling, in either convention, and `magnetization`."""
    return (*MASS_COUPLINGS, *COUPLINGS, MAGNETIZATION)


def stated_couplings(
    couplings: Couplings, dim: int, convention: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Return an action's couplings as a user of this convention writes them.

    Args:
        couplings: kappa, lam and any further ones by name. Other entries are ignored.
        dim: the number of lattice dimensions.
        convention: `half` and `units`, as a summary has them. With None nothing is converted.

    Returns:
        `mass2` and `quartic` in place of kappa and lam, and the others. With units="mass", `h` is
        the coefficient H of Phi, and `magnetization` is the mean of Phi.
    """
    couplings = couplings_in(couplings)
    if convention is None:
        return couplings
    mass = to_mass(Theory(couplings["kappa"], couplings["lam"]), dim, half=convention["half"])
    stated = {"mass2": round(mass.mass2, _DIGITS), "quartic": float(f"{mass.quartic:.{_DIGITS}g}")}
    stated |= {name: value for name, value in couplings.items() if name not in STANDARD}
    if convention["units"] == "mass":
        for name in stated.keys() & POWERS_OF_FIELD_SCALE:
            converted = stated[name] * mass.field_scale ** POWERS_OF_FIELD_SCALE[name]
            stated[name] = float(f"{converted:.{_DIGITS}g}")
    return stated
