"""What an action's potential and stencil tell before anything is sampled; for plain numbers."""

import math

import jax.numpy as jnp
import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import family_of, format_couplings
from phi4rg.lattice.potentials import GRID
from phi4rg.lattice.theory import Action

_FAR = np.logspace(1, 6, 11, dtype=np.float32)
_MOMENTA = np.linspace(0, np.pi, 2001)


def _dispersion(theory: Action) -> np.ndarray:
    """The hopping term of a wave along one axis, over that of kappa on a constant field."""
    hops = theory.replace(kappa=1.0).hops
    return np.sum([float(strength) * np.cos(r * _MOMENTA) for r, strength in hops.items()], 0)


def is_modulated(theory: Action) -> bool:
    """Whether the links favour a wave over a constant field."""
    values = _dispersion(theory)
    return bool(values[1:].max() > values[0] - 1e-9)


def _growth(theory: Action) -> float:
    """The limit of potential / phi^2, on the side where that is lower."""
    terms = {power: float(c) for power, c in theory.polynomial.items() if c and power >= 2}
    if not (own := theory.own_term):
        return math.copysign(math.inf, terms[max(terms)]) if max(terms, default=2) > 2 else terms[2]
    limits = []
    for far in (_FAR, -_FAR):
        ratio = sum(c * far.astype(float) ** (power - 2) for power, c in terms.items())
        ratio = ratio + np.asarray(own(jnp.asarray(far)), float) / far.astype(float) ** 2
        limits += list(ratio[~np.isnan(ratio)][-1:])
    return min(limits, default=math.inf)


def largest_kappa(theory: Action, dim: int) -> float:
    """The kappa from which the action is unbounded below; it may be infinite, or negative."""
    return _growth(theory) / (2 * dim * _dispersion(theory).max())


def check_bounded(theory: Action, dim: int) -> None:
    """Refuse an action that has no distribution."""
    limit, given = largest_kappa(theory, dim), theory.couplings
    if float(theory.kappa) < limit:
        return
    terms = format_couplings(
        {k: f"{x:g}" if isinstance(x, float) else x for k, x in family_of(theory).items()}
    )
    if limit > 0:
        raise UserError(
            f"{terms} with kappa={theory.kappa} is an unbounded action; "
            f"give kappa below {limit:.4g}, or lam above 0"
        )
    fix = "give lam a number from 0, or lam6 above 0"
    if theory.own_term:
        fix = "the whole potential must rise faster than phi^2 on both sides"
    elif given.get("lam6", 0) < 0:
        fix = "give lam6 a number from 0"
    raise UserError(f"{terms} is an action unbounded below, at any kappa; {fix}")


def site_variance(theory: Action) -> float:
    """<phi^2> of a site without links."""
    heights = np.nan_to_num(np.asarray(theory.potential(jnp.asarray(GRID)), float), nan=np.inf)
    weights = np.exp(heights.min() - heights) * np.gradient(GRID)
    return float(weights @ GRID**2 / weights.sum())


def mean_field_kappa(theory: Action, dim: int) -> float:
    """Where mean-field theory puts a continuous transition."""
    return 1 / (4 * dim * _dispersion(theory).max() * site_variance(theory))


def may_be_first_order(theory: Action) -> bool:
    """Whether a first-order transition, and so a metastable phase, is possible.

    With an even potential whose slope is convex for phi > 0, the magnetization of a ferromagnet is
    concave in h (the GHS inequality), which leaves no room for one. Links that are only mildly
    frustrated are taken to keep that.
    """
    own, phi = theory.own_term, np.linspace(0, 6, 121, dtype=np.float32)
    if is_modulated(theory) or (own and not own["even"]):
        return True
    slope = np.asarray(theory.slope(jnp.asarray(phi)), float)
    return bool((np.diff(slope, 2) < -1e-5 * (1 + np.abs(slope[1:-1]))).any())


def phase_starting_values(theory: Action, dim: int) -> list[float]:
    """Constant fields that may relax into different phases: the outer minima, and one near 0."""
    low, high = map(float, theory.field_range(dim))
    grid = GRID[(low <= GRID) & (high >= GRID)]
    rises = np.diff(np.asarray(theory.uniform(jnp.asarray(grid), dim))) > 0
    minima = grid[1:-1][rises[1:] & ~rises[:-1]].tolist() or [0.0]
    # At 0 itself an ordered phase would start with domain walls, which are slow to leave.
    return sorted({0.15 * high, minima[-1], minima[-1 if theory.even else 0]})
