"""How the action of a field changes with a coupling, from that field's measurements.

The action is linear in every coupling g, so exp(-S) changes by the factor exp(X dg), where
X = -dS/dg is called the conjugate of g. Reweighting and every response to kappa start from X.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from phi4rg.lattice.conventions import to_mass
from phi4rg.lattice.couplings import COUPLINGS, Couplings
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.theory import Theory


def moment_name(power: int) -> str:
    """Return the name of the measurement sum_x phi_x^power / V."""
    return "m" if power == 1 else f"phi{power}"


def link_name(length: int) -> str:
    """Return the name of the measured mean of phi_x phi_{x + length mu}."""
    return f"G{length}0"


def link_mean(measured: Mapping[str, Any], couplings: Couplings) -> Any:
    """Return G10 + hop2 G20 + ...: the hopping term's products, as a mean over the links.

    Args:
        measured: measurements by name, each a number or an array of shape (n,).
        couplings: the action's couplings by name.
    """
    total = measured[link_name(1)]
    for name, value in couplings.items():
        if name in COUPLINGS and (length := COUPLINGS[name].hop):
            total = total + value * measured[link_name(length)]
    return total


def sum_over_link_ends(mean: Any, shape: Shape) -> Any:
    """Turn a mean over the links into a sum over their 2 dim V ends, in double precision.

    Of `link_mean`, that sum is -dS/dkappa.
    """
    return 2 * len(shape) * math.prod(shape) * np.asarray(mean, float)


def conjugate(
    measured: Mapping[str, Any], couplings: Couplings, shape: Shape, name: str = "kappa"
) -> np.ndarray:
    """Return X = -dS/dg of each field, of shape (n,).

    Args:
        measured: the fields' measurements by name, each of shape (n,).
        couplings: the action's couplings by name.
        shape: that of the lattice, (L, ..., L, T).
        name: which coupling g is.
    """
    if name == "kappa":
        return sum_over_link_ends(link_mean(measured, couplings), shape)
    coupling = COUPLINGS[name]
    if coupling.hop:
        return couplings["kappa"] * sum_over_link_ends(measured[link_name(coupling.hop)], shape)
    density: Any = 0.0
    for power, factor in coupling.polynomial.items():
        moment = np.asarray(measured[moment_name(power)], float) if power else 1.0
        density = density + factor * moment
    return -math.prod(shape) * density


def stated_conjugate(
    measured: Mapping[str, Any],
    couplings: Couplings,
    shape: Shape,
    name: str,
    convention: Mapping[str, Any] | None,
) -> np.ndarray:
    """Return `conjugate` for any of the `stated_couplings` of a convention, such as mass2.

    The derivative is taken at a fixed field Phi = field_scale phi.
    """
    if convention is None:
        return conjugate(measured, couplings, shape, name)
    theory = Theory(couplings["kappa"], couplings["lam"])
    scale = to_mass(theory, len(shape), half=convention["half"]).field_scale

    def sum_of_power(power: int) -> np.ndarray:
        return math.prod(shape) * scale**power * np.asarray(measured[moment_name(power)], float)

    if name == "mass2":
        return -sum_of_power(2) / (2 if convention["half"] else 1)
    if name == "quartic":
        return -sum_of_power(4)
    if name == "h" and convention["units"] == "mass":
        return sum_of_power(1)
    return conjugate(measured, couplings, shape, name)
