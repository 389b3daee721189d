"""Running ladders: each coarser level is the standard action, matched to the level above.

A critical lattice of size 2L is matched to one of size L on the `Trajectory`, at equal xi / L:

    lam of the coarser level   is the one with the same U4
    the rescaling of m         is the ratio of the two values of sqrt(<m^2>)
    the map of kappa           pairs the couplings with equal xi / L in the symmetric phase
    kappa_cr                   is the kappa that this map takes to the coarser level's kappa_cr
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from phi4rg.lattice.couplings import Couplings
from phi4rg.rg.critical_lattice import CriticalLattice, jackknife_covariance, jackknife_error
from phi4rg.rg.ladder import (
    Binder,
    Blocking,
    FiniteSize,
    Ladder,
    Rung,
    Slopes,
    Slowing,
    distance_from_critical,
)
from phi4rg.rg.trajectory import Trajectory

# By dimension: the lattice whose U4 fixes the coarser lam. U4 depends most on lam on a small one.
U4_SIZE = {2: 16, 3: 16}
# A lam within this fraction of the fixed point's is taken for it, which ends the ladder.
_NEAR_THE_FIXED_POINT = 0.003
_LAM_GRID_POINTS = 401
_LAM_DIGITS = 6
_KAPPA_DIGITS = 8
# What two matched lattices still differ in are lattice artefacts, which fall about as L^-2.
_ARTEFACT_SHRINKAGE = 4


class _ThermalMap(NamedTuple):
    """The attributes of these names in a `Blocking` and in its `Ladder`."""

    thermal_eigenvalue: float
    bend: float
    covariance: tuple[tuple[float, ...], ...]
    reach: float


@functools.cache
def _u4_of_coarse_lattices(trajectory: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of lam, and the U4 that each is matched with, of shape (lam, sample)."""
    size = U4_SIZE[trajectory.fixed_point.dim]
    fixed_lam = trajectory.fixed_point.lam
    lams = np.geomspace(trajectory.lowest_lam, trajectory.highest_lam, _LAM_GRID_POINTS)
    u4 = np.array([trajectory.smooth("U4", lam, size // 2) for lam in lams])
    # Lattice artefacts give even the fixed point a U4 that differs between the two sizes. That is
    # allowed for in proportion to lam, since a weakly coupled theory has hardly any.
    artefact = trajectory.smooth("U4", fixed_lam, size) - trajectory.smooth(
        "U4", fixed_lam, size // 2
    )
    u4 += np.minimum(1, lams / fixed_lam)[:, None] * artefact
    return lams, np.maximum.accumulate(u4)


def _matched_lams(trajectory: Trajectory, fine: CriticalLattice) -> np.ndarray:
    """Return, for each sample, the lam that has the fine lattice's U4 at half its size."""
    lams, u4 = _u4_of_coarse_lattices(trajectory)
    logs = [
        np.interp(value, curve, np.log(lams)) for value, curve in zip(fine.U4, u4.T, strict=True)
    ]
    return np.exp(logs)


def _rounded_lam(trajectory: Trajectory, lam: float) -> float:
    fixed_lam = trajectory.fixed_point.lam
    is_near = math.isclose(lam, fixed_lam, rel_tol=_NEAR_THE_FIXED_POINT)
    return fixed_lam if is_near else float(f"{lam:.{_LAM_DIGITS}g}")


def _thermal_map(
    fine: CriticalLattice, coarse: CriticalLattice, critical: float, coarse_critical: float
) -> _ThermalMap:
    """Fit t_coarse = eigenvalue t (1 + bend t) + constant to the pairs with equal xi / L.

    The constant makes the map pass through the pair with the critical xi / L, and is dropped.
    """
    count = min(fine.distances.shape[1], coarse.distances.shape[1])

    def distances(lattice: CriticalLattice, kappa_critical: float) -> np.ndarray:
        """Return t at the critical xi / L and at the lower ones, of shape (sample, 1 + count)."""
        fractions = 1 - np.pad(lattice.distances[:, :count], ((0, 0), (1, 0)))
        return distance_from_critical(lattice.kappa[:, None] * fractions, kappa_critical)

    coarse_distances = distances(coarse, coarse_critical)
    parameters = []
    for t, coarse_t in zip(distances(fine, critical), coarse_distances, strict=True):
        design = np.stack([t[1:] - t[0], t[1:] ** 2 - t[0] ** 2], 1)
        change = coarse_t[1:] - coarse_t[0]
        # Each pair has about the same relative error.
        eigenvalue, curvature = np.linalg.lstsq(design / change[:, None], np.ones(count))[0]
        parameters.append((eigenvalue, curvature / eigenvalue))
    covariance = tuple(map(tuple, jackknife_covariance(np.array(parameters)).tolist()))
    eigenvalue, bend = map(float, parameters[0])
    return _ThermalMap(eigenvalue, bend, covariance, reach=float(-coarse_distances[0, -1]))


class _Extrapolated(NamedTuple):
    """A quantity at infinite size.

    Attributes:
        samples: its value from the full data, and then from each jackknife sample.
        step: how far it lies from the value on the largest lattice. That counts as an error.
    """

    samples: np.ndarray
    step: float

    @property
    def value(self) -> float:
        return float(self.samples[0])

    @property
    def error(self) -> float:
        return math.hypot(jackknife_error(self.samples), self.step)


def _extrapolated(on_small: np.ndarray, on_large: np.ndarray, shrinkage: float) -> _Extrapolated:
    """Extrapolate from two sizes, if each doubling divides the error by `shrinkage`."""
    steps = (on_large - on_small) / (shrinkage - 1)
    return _Extrapolated(on_large + steps, float(steps[0]))


def _finite_sizes(
    lattices: Mapping[int, CriticalLattice], critical: _Extrapolated
) -> tuple[FiniteSize, ...]:
    finite_sizes = []
    for size, lattice in sorted(lattices.items()):
        shift = critical._replace(samples=lattice.kappa - critical.samples)
        u4 = float(lattice.U4[0])
        finite_sizes.append(
            FiniteSize(size, shift.value, shift.error, u4, jackknife_error(lattice.U4))
        )
    return tuple(finite_sizes)


def slopes_of_lattice(lam: float, lattice: CriticalLattice) -> Slopes:
    """Return the slopes of a critical lattice that has this lam."""
    return Slopes(lam, *(getattr(lattice, name) for name in Slopes._fields[1:]))


def running_ladder(
    trajectory: Trajectory,
    family: Couplings,
    lattices: Mapping[int, CriticalLattice],
    slowing: Sequence[Slowing],
    coarse_lam: float | None = None,
) -> Ladder | None:
    """Match any theory to the standard action.

    Args:
        trajectory: that of the standard action.
        family: the theory's couplings other than kappa and h.
        lattices: its critical lattices, by size. They include the `U4_SIZE`. The largest two
            differ by a factor of two, and the trajectory has half of each size.
        slowing: the critical slowing down of its samplers.
        coarse_lam: lam of the next coarser level, if a model has fixed it already.

    Returns:
        The ladder, or None if the theory is so weakly coupled that even its next coarser level
        would lie below the trajectory's range.
    """
    dim = trajectory.fixed_point.dim
    matched_lams = _matched_lams(trajectory, lattices[U4_SIZE[dim]])
    if math.isclose(matched_lams.max(), trajectory.lowest_lam):
        return None
    coarser = standard_ladder(trajectory, coarse_lam or _rounded_lam(trajectory, matched_lams[0]))
    small, large = (lattices[size] for size in sorted(lattices)[-2:])

    def partner(fine: CriticalLattice) -> CriticalLattice:
        return trajectory.lattice(coarser.lam, fine.size // 2)

    with_distances = max(size for size, lattice in lattices.items() if lattice.distances.size)
    fine = lattices[with_distances]
    thermal = _thermal_map(fine, partner(fine), large.kappa[0], coarser.kappa_critical)
    magnification = thermal.thermal_eigenvalue * coarser.kappa_critical / large.kappa[0]

    def critical_kappas(fine: CriticalLattice) -> np.ndarray:
        """Return kappa_cr for each sample, as this lattice's partner predicts it."""
        size = fine.size // 2
        largest = trajectory.sizes[-1]
        # The shift of the partner depends on its lam, and so has the error of the matching.
        lams = coarser.lam * matched_lams / matched_lams[0]
        lams = np.clip(lams, trajectory.lowest_lam, trajectory.highest_lam)
        change = trajectory.smooth("kappa", lams, size) - trajectory.smooth("kappa", lams, largest)
        partner_shift = change + coarser.finite_sizes[-1].shift
        return fine.kappa - partner_shift / magnification

    shrinkage = thermal.thermal_eigenvalue * _ARTEFACT_SHRINKAGE
    kappa_critical = _extrapolated(critical_kappas(small), critical_kappas(large), shrinkage)
    critical = Rung(round(kappa_critical.value, _KAPPA_DIGITS), kappa_critical.error)
    rescalings = [np.sqrt(partner(fine).m2 / fine.m2) for fine in (small, large)]
    rescaling = _extrapolated(rescalings[0], rescalings[1], _ARTEFACT_SHRINKAGE)

    further = dict(family)
    lam = further.pop("lam")
    return Ladder(
        dim=dim,
        lam=lam,
        kappa_critical=critical.kappa,
        bend=thermal.bend,
        covariance=((critical.error**2, 0.0), (0.0, thermal.covariance[1][1])),
        reach=thermal.reach,
        measured=critical,
        further=tuple(further.items()),
        binder=Binder(large.size, float(large.U4[0]), jackknife_error(large.U4)),
        slowing=tuple(slowing),
        blocking=Blocking(
            coarser=coarser,
            thermal_eigenvalue=thermal.thermal_eigenvalue,
            covariance=thermal.covariance,
            rescaling=rescaling.value,
            rescaling_error=rescaling.error,
            coarse_U4=float(partner(large).U4[0]),
        ),
        finite_sizes=_finite_sizes(lattices, kappa_critical),
        slopes=slopes_of_lattice(lam, large),
    )


@functools.lru_cache(maxsize=256)
def standard_ladder(trajectory: Trajectory, lam: float, coarse_lam: float | None = None) -> Ladder:
    """Return the ladder of the standard action at any lam that the trajectory covers.

    It is a running one, except at the fixed point. `coarse_lam` is as in `running_ladder`.
    """
    lattices = {size: trajectory.lattice(lam, size) for size in trajectory.sizes}
    *_, small, large = lattices.values()
    fixed_point = trajectory.fixed_point
    if lam == fixed_point.lam:
        shrinkage = fixed_point.universality.shift_shrinkage
        return dataclasses.replace(
            fixed_point,
            finite_sizes=_finite_sizes(
                lattices, _extrapolated(small.kappa, large.kappa, shrinkage)
            ),
            slopes=slopes_of_lattice(lam, large),
        )
    slowing = Slowing("wolff", large.size, large.tau, z=max(0, math.log2(large.tau / small.tau)))
    ladder = running_ladder(trajectory, {"lam": lam}, lattices, [slowing], coarse_lam)
    assert ladder is not None
    return ladder
