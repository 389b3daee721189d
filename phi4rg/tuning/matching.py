"""Matching xi / L between two small lattices, which gives the critical point and the ladder."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from phi4rg.analysis.reweighting import Reweighter
from phi4rg.errors import UserError
from phi4rg.lattice.classical import may_be_first_order
from phi4rg.lattice.conjugates import sum_over_link_ends
from phi4rg.lattice.couplings import family_of, format_couplings
from phi4rg.lattice.measure import binder_cumulant, xi_over_size
from phi4rg.lattice.theory import Action, as_action
from phi4rg.rg.critical_lattice import (
    JACKKNIFE_BINS,
    SHORTEST_XI,
    jackknife_covariance,
    jackknife_error,
)
from phi4rg.rg.ladder import Binder, FiniteSize, Ladder, Rung, distance_from_critical
from phi4rg.rg.universality import UniversalityClass, universality_class

# Without scaling the sweeps do all the work, and the ladder only has to give them a start.
_REACH_WITHOUT_SCALING = 0.45
_LARGEST_BINDER_MISMATCH = 5.0  # beyond it the transition is not of the assumed class
_FEWEST_PAIRS = 3
_GRID_POINTS_PER_RUN = 8


class Series(NamedTuple):
    """What one run at one kappa measured. Each array has an entry for each field.

    Attributes:
        kappa: the run's coupling.
        link_mean: the mean of the hopping term's products, as `conjugates.link_mean` gives it.
        m2: the squared magnetization.
        G_pmin: the propagator at the lowest momentum.
        improved: `cluster_means` of those two as columns, if they were measured.
        lam_conjugate: -dS/dlam, if it was measured.
    """

    kappa: float
    link_mean: np.ndarray
    m2: np.ndarray
    G_pmin: np.ndarray
    improved: np.ndarray | None = None
    lam_conjugate: np.ndarray | None = None

    def without_bin(self, index: int) -> "Series":
        """Return a jackknife sample."""
        keep = np.arange(len(self.m2)) * JACKKNIFE_BINS // len(self.m2) != index
        kept = [None if column is None else column[keep] for column in self[1:]]
        return Series(self.kappa, *kept)  # type: ignore[arg-type]

    def noise_correction(self) -> np.ndarray:
        """Return the factors by which the improved estimators correct <m^2> and <G(p_min)>."""
        if self.improved is None:
            return np.ones(2)
        return self.improved.mean(0, dtype=float) / [self.m2.mean(), self.G_pmin.mean()]


@dataclasses.dataclass(frozen=True)
class InvariantCurves:
    """xi / L, U4 and <m^2> as functions of kappa on one lattice, from runs in ascending kappa."""

    size: int
    dim: int
    runs: list[Series]

    @functools.cached_property
    def _reweighters(self) -> list[Reweighter]:
        shape = (self.size,) * self.dim
        return [
            Reweighter([run.kappa], [sum_over_link_ends(run.link_mean, shape)]) for run in self.runs
        ]

    @functools.cached_property
    def _noise_corrections(self) -> list[np.ndarray]:
        return [run.noise_correction() for run in self.runs]

    def _from_one_run(self, index: int, kappa: float) -> np.ndarray:
        run = self.runs[index]
        weights = self._reweighters[index].weights(kappa)
        m2 = weights @ run.m2
        m4 = weights @ run.m2**2
        # The links change with a flip, so the improved estimators cannot be reweighted. They only
        # correct the noise of the plain ones.
        plain_means = [self.size**self.dim * m2, weights @ run.G_pmin]
        chi, g_pmin = self._noise_corrections[index] * plain_means
        xi_over_L = xi_over_size(max(chi, 1.0001 * g_pmin), g_pmin, self.size)
        return np.array([xi_over_L, binder_cumulant(m2, m4), chi / self.size**self.dim])

    def _invariants(self, kappa: float) -> np.ndarray:
        """Blend the reweighted results of the two nearest runs linearly."""
        centres = [run.kappa for run in self.runs]
        shares = [np.interp(kappa, centres, is_this_run) for is_this_run in np.eye(len(centres))]
        blended = [
            share * self._from_one_run(index, kappa) for index, share in enumerate(shares) if share
        ]
        return np.sum(blended, 0)

    def xi_over_L(self, kappa: float) -> float:
        """Return xi / L at this kappa."""
        return float(self._invariants(kappa)[0])

    def U4(self, kappa: float) -> float:
        """Return the Binder cumulant at this kappa."""
        return float(self._invariants(kappa)[1])

    def m2(self, kappa: float) -> float:
        """Return the mean of the squared magnetization at this kappa."""
        return float(self._invariants(kappa)[2])

    def kappa_at(self, xi_over_L: np.ndarray | float) -> np.ndarray:
        """Return the kappa at which xi / L takes each value, or NaN outside the runs."""
        points = _GRID_POINTS_PER_RUN * (len(self.runs) - 1) + 1
        grid = np.linspace(self.runs[0].kappa, self.runs[-1].kappa, points)
        rising = np.maximum.accumulate(np.log([self.xi_over_L(kappa) for kappa in grid]))
        return np.interp(np.log(xi_over_L), rising, grid, left=np.nan, right=np.nan)

    def without_bin(self, index: int) -> "InvariantCurves":
        """Return a jackknife sample."""
        return InvariantCurves(self.size, self.dim, [run.without_bin(index) for run in self.runs])


class _Matches(NamedTuple):
    """What the two lattices give. The first axis is the full data, then each jackknife sample.

    Attributes:
        critical_on_large: the kappa at which the large lattice has the critical xi / L.
        critical_on_small: the same on the small lattice.
        U4: the Binder cumulant of the large lattice there.
        coarse_kappas: where the small lattice has the xi / L of each run on the large one.
    """

    critical_on_large: np.ndarray
    critical_on_small: np.ndarray
    U4: np.ndarray
    coarse_kappas: np.ndarray


def _find_matches(
    small: InvariantCurves,
    large: InvariantCurves,
    fine_kappas: np.ndarray,
    universality: UniversalityClass,
) -> _Matches:
    samples = [(small, large)]
    samples += [(small.without_bin(i), large.without_bin(i)) for i in range(JACKKNIFE_BINS)]
    rows = []
    for on_small, on_large in samples:
        critical = float(on_large.kappa_at(universality.xi_over_L))
        targets = [universality.xi_over_L, *map(on_large.xi_over_L, fine_kappas)]
        critical_on_small, *coarse_kappas = on_small.kappa_at(np.array(targets))
        u4 = on_large.U4(critical) if np.isfinite(critical) else np.nan
        rows.append((critical, critical_on_small, u4, coarse_kappas))
    return _Matches(*map(np.array, zip(*rows, strict=True)))


def no_critical_point(theory: Action, dim: int) -> UserError:
    """Return the error for a theory in which xi / L does not pass through its critical value."""
    return UserError(
        f"no critical point could be matched for {format_couplings(family_of(theory))}, "
        f"dim={dim}: there may be none, or a first-order transition; raise matching.n, or use "
        "stage=sample with a number for kappa"
    )


def check_class(
    binder: Binder, kappa: float, theory: Action, universality: UniversalityClass
) -> None:
    """Refuse a theory whose transition, near this kappa, is plainly not of the assumed class."""
    mismatch = universality.binder_mismatch(binder.value, binder.error)
    if may_be_first_order(theory) and mismatch > _LARGEST_BINDER_MISMATCH:
        raise UserError(
            f"{format_couplings(family_of(theory))} has no {universality.name} critical point in "
            f"dim={universality.dim}: near kappa={kappa:.4g}, U4 at L={binder.size} is "
            f"{binder.value:.3f}, not {universality.U4:.3f}, as at a first-order or tricritical "
            "transition; use stage=sample with a number for kappa"
        )


def _fit_bend(
    critical: float, fine: np.ndarray, coarse: np.ndarray, weights: np.ndarray, eigenvalue: float
) -> float:
    """Fit t_coarse = eigenvalue t (1 + bend t) + constant, and return the bend.

    The constant absorbs the finite-size shift between the two lattices, and is then dropped.
    """
    t = distance_from_critical(fine, critical)
    design = np.stack([eigenvalue * t**2, np.ones_like(t)], 1) * weights[:, None]
    excess = (distance_from_critical(coarse, critical) - eigenvalue * t) * weights
    return np.linalg.lstsq(design, excess)[0][0]


def match(
    small: InvariantCurves,
    large: InvariantCurves,
    lam: Action | float,
    anchor: Rung | float | None = None,
) -> Ladder:
    """Fit the ladder to the pairs of couplings at which both lattices have the same xi / L.

    The critical point is where each lattice has the class's xi / L, extrapolated in L. The step of
    that extrapolation is added to its error.

    Args:
        small: the runs on a lattice of size L.
        large: the runs on a lattice of size 2L.
        lam: the action, or lam of the standard one.
        anchor: a better-known critical point to use instead. A plain number counts as exact.
    """
    theory = as_action(lam)
    universality = universality_class(small.dim, theory.field)
    if anchor is not None and not isinstance(anchor, Rung):
        anchor = Rung(anchor)

    # With one component the last run, in the broken phase, only brackets the critical point. There
    # G(p_min) is small, and its analytic background makes xi / L differ by percents between truly
    # matched lattices. The ladder is analytic in kappa, so the symmetric phase fixes it for both.
    matched_runs = large.runs[:-1] if theory.field.components == 1 else large.runs
    fine = np.array([run.kappa for run in matched_runs])
    matches = _find_matches(small, large, fine, universality)
    is_matched = np.isfinite(matches.coarse_kappas).all(0)
    is_located = np.isfinite([matches.critical_on_large, matches.critical_on_small]).all()
    if not is_located or is_matched.sum() < _FEWEST_PAIRS:
        raise no_critical_point(theory, small.dim)
    binder = Binder(large.size, float(matches.U4[0]), jackknife_error(matches.U4))
    check_class(binder, matches.critical_on_large[0], theory, universality)

    change_with_size = matches.critical_on_large - matches.critical_on_small
    extrapolation = change_with_size / (universality.shift_shrinkage - 1)
    criticals = matches.critical_on_large + extrapolation
    error = float(np.hypot(jackknife_error(criticals), extrapolation[0]))
    measured = Rung(round(float(criticals[0]), 7), error)
    if anchor:
        criticals = np.full_like(criticals, anchor.kappa)
    critical = anchor or measured

    coarse = matches.coarse_kappas[:, is_matched]
    weights = 1 / (coarse[1:].std(0) + 1e-9)
    bends = [
        _fit_bend(kappa, fine[is_matched], partners, weights, universality.thermal_eigenvalue)
        for kappa, partners in zip(criticals, coarse, strict=True)
    ]
    covariance = jackknife_covariance(np.stack([criticals, bends], 1))
    if anchor:
        covariance[0, 1] = covariance[1, 0] = 0
    covariance[0, 0] = critical.error**2

    if universality.below_upper_critical_dimension:
        bend = float(bends[0])
        too_short = np.nan_to_num(small.kappa_at(SHORTEST_XI[small.dim] / small.size))
        reach = float(1 - max(too_short, coarse[0].min()) / critical.kappa)
    else:
        bend = 0.0
        reach = _REACH_WITHOUT_SCALING
    further = family_of(theory)
    shift = -float(extrapolation[0])
    size_correction = None
    if theory.field.components > 1:
        shifts = matches.critical_on_large - criticals
        shift_error = math.hypot(jackknife_error(shifts), anchor.error if anchor else 0)
        size_correction = FiniteSize(large.size, float(shifts[0]), shift_error, *binder[1:])
    return Ladder(
        dim=small.dim,
        lam=further.pop("lam"),
        kappa_critical=critical.kappa,
        bend=bend,
        covariance=tuple(map(tuple, covariance.tolist())),
        reach=reach,
        measured=measured,
        further=tuple(further.items()),
        binder=binder,
        finite_sizes=(FiniteSize(large.size, shift, abs(shift), binder.value, binder.error),),
        size_correction=size_correction,
    )
