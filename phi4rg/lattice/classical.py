"""What can be told of an action before anything is sampled. Its couplings must be plain numbers."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import family_of, format_couplings
from phi4rg.lattice.potentials import FIELD_GRID, trial_directions
from phi4rg.lattice.theory import Action

_HUGE_FIELDS = np.logspace(1, 6, 11, dtype=np.float32)
_MOMENTA = np.linspace(0, np.pi, 2001)
# A start at exactly 0 would give an ordered phase domain walls, which are slow to leave. This
# fraction of the largest field value is near 0, but picks one sign.
_NEAR_ZERO_START = 0.15


def _dispersion(theory: Action) -> np.ndarray:
    """Return sum_r w_r cos(r p), the hopping term of a wave along one axis, for p from 0 to pi."""
    weights = theory.replace(kappa=1.0).hops
    waves = [float(weight) * np.cos(length * _MOMENTA) for length, weight in weights.items()]
    return np.sum(waves, 0)


def is_modulated(theory: Action) -> bool:
    """Whether the links favour a wave, that is stripes, over a constant field."""
    dispersion = _dispersion(theory)
    return bool(dispersion[1:].max() > dispersion[0] - 1e-9)


def _quadratic_growth(theory: Action) -> float:
    """Return the limit of V(phi) / phi^2 for large |phi|, on the side where that is lower."""
    factors = {
        power: float(factor) for power, factor in theory.polynomial.items() if factor and power >= 2
    }
    if not theory.user_potential:
        degree = max(factors, default=2)
        if degree == 2:
            return factors.get(2, 0.0)
        return -math.inf if degree % 2 or factors[degree] < 0 else math.inf
    limits = []
    for huge in (_HUGE_FIELDS, -_HUGE_FIELDS):
        phi = huge.astype(float)
        ratio = np.asarray(theory.user_potential(jnp.asarray(huge)), float) / phi**2
        ratio += sum(factor * phi ** (power - 2) for power, factor in factors.items())
        limits += list(ratio[~np.isnan(ratio)][-1:])
    return min(limits, default=math.inf)


def _distinct_directions(theory: Action) -> list[np.ndarray | None]:
    """Return directions that stand for all, as `Action.along` takes them. None is that of h."""
    components = theory.field.components
    if components == 1 or theory.is_symmetric_but_for_h:
        return [None]
    return list(trial_directions(components))


def largest_kappa(theory: Action, dim: int) -> float:
    """Return the kappa from which the action is unbounded below. It may be infinite or negative."""
    growth = min(_quadratic_growth(theory.along(x)) for x in _distinct_directions(theory))
    return growth / (2 * dim * _dispersion(theory).max())


def check_bounded(theory: Action, dim: int) -> None:
    """Refuse an action that is unbounded below, since exp(-S) is then no distribution."""
    limit = largest_kappa(theory, dim)
    if float(theory.kappa) < limit:
        return
    rounded = {
        name: f"{value:g}" if isinstance(value, float) else value
        for name, value in family_of(theory).items()
    }
    terms = format_couplings(rounded)
    if limit > 0:
        raise UserError(
            f"{terms} with kappa={theory.kappa} is an unbounded action; "
            f"give kappa below {limit:.4g}, or lam above 0"
        )
    if theory.user_potential:
        fix = "the whole potential must rise faster than phi^2 in every direction"
    elif theory.couplings.get("lam6", 0) < 0:
        fix = "give lam6 a number from 0"
    elif max(theory.polynomial) > 6:
        fix = "the highest power of phi must be even, with a coupling above 0"
    else:
        fix = "give lam a number from 0, or lam6 above 0"
    raise UserError(f"{terms} is an action unbounded below, at any kappa; {fix}")


def _single_site_variance(theory: Action) -> float:
    """Return the variance of one component of a site without links."""
    components = theory.field.components
    potential = np.asarray(theory.along().potential(jnp.asarray(FIELD_GRID)), float)
    potential = np.nan_to_num(potential, nan=np.inf)
    weights = np.exp(potential.min() - potential) * np.gradient(FIELD_GRID)
    weights *= np.abs(FIELD_GRID, dtype=float) ** (components - 1)  # the area of a sphere
    return float(weights @ FIELD_GRID**2 / weights.sum()) / components


def mean_field_kappa(theory: Action, dim: int) -> float:
    """Return the kappa at which mean-field theory puts a continuous transition."""
    return 1 / (4 * dim * _dispersion(theory).max() * _single_site_variance(theory))


def may_be_first_order(theory: Action) -> bool:
    """Whether a first-order transition, and so a metastable phase, is possible.

    With an even potential whose slope is convex for phi > 0, the magnetization of a ferromagnet is
    concave in h (the GHS inequality), which leaves no room for one. Links that are only mildly
    frustrated are taken to keep that, and so are several components with an O(N) symmetry.
    """
    if is_modulated(theory):
        return True
    if theory.user_potential and not theory.user_potential.is_symmetric:
        return True
    phi = np.linspace(0, 6, 121, dtype=np.float32)
    slope = np.asarray(theory.along().slope(jnp.asarray(phi)), float)
    rounding = 1e-5 * (1 + np.abs(slope[1:-1]))
    return bool((np.diff(slope, 2) < -rounding).any())


def phase_starting_values(theory: Action, dim: int) -> list[Any]:
    """Return the values of a site in constant fields that may relax into different phases.

    With an anisotropy they lie along the first axis, the last axis, and the diagonal.
    """
    components = theory.field.components
    if components == 1:
        return _starting_values_of_a_scalar(theory, dim)
    axes = np.eye(components)
    starts = [length * axes[0] for length in _starting_values_of_a_scalar(theory.along(), dim)]
    if not theory.is_symmetric_but_for_h:
        for direction in (axes[-1], axes.sum(0) / math.sqrt(components)):
            starts.append(
                max(_starting_values_of_a_scalar(theory.along(direction), dim)) * direction
            )
    return starts


def _starting_values_of_a_scalar(theory: Action, dim: int) -> list[float]:
    """Return the outer minima of the action of a constant field, and a value near 0."""
    low, high = map(float, theory.field_range(dim))
    values = FIELD_GRID[(low <= FIELD_GRID) & (high >= FIELD_GRID)]
    rises = np.diff(np.asarray(theory.constant_field_density(jnp.asarray(values), dim))) > 0
    minima = values[1:-1][rises[1:] & ~rises[:-1]].tolist() or [0.0]
    starts = {_NEAR_ZERO_START * high, minima[-1]}
    if not theory.even:
        starts.add(minima[0])
    return sorted(starts)
