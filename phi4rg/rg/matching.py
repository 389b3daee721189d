"""Matching xi / L between two small lattices, by reweighting in kappa."""

import dataclasses
from typing import NamedTuple

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.classical import may_be_first_order
from phi4rg.lattice.couplings import family_of, format_couplings
from phi4rg.lattice.ising import CORRECTION_EXPONENT, ISING, distance_from_ising, scales
from phi4rg.lattice.measure import xi_over_size
from phi4rg.lattice.theory import Action, as_action
from phi4rg.rg.ladder import Binder, Ladder, Rung

JACKKNIFE_BINS = 16
SHORTEST_XI = {2: 5.0, 3: 2.5}
# Without scaling the sweeps do all the work, and the ladder only has to give them a start.
_REACH_WITHOUT_SCALING = 0.45
_NOT_ISING = 5.0  # of `distance_from_ising`


class Run(NamedTuple):
    """One ensemble's series: `link_mean` (G10, for the standard action), m^2 and G(p_min).

    `clusters` may hold the `cluster_means` of those two, as columns.
    """

    kappa: float
    G10: np.ndarray
    m2: np.ndarray
    G_pmin: np.ndarray
    clusters: np.ndarray | None = None

    def without_bin(self, index: int) -> "Run":
        """A jackknife sample."""
        keep = np.arange(len(self.m2)) * JACKKNIFE_BINS // len(self.m2) != index
        clusters = None if self.clusters is None else self.clusters[keep]
        return Run(self.kappa, self.G10[keep], self.m2[keep], self.G_pmin[keep], clusters)

    def noise(self) -> np.ndarray:
        """The factors by which the clusters correct the means of m^2 and G(p_min)."""
        if self.clusters is None:
            return np.ones(2)
        return self.clusters.mean(0, dtype=float) / [self.m2.mean(), self.G_pmin.mean()]


@dataclasses.dataclass(frozen=True)
class Curve:
    """xi / L against kappa on one lattice, from runs in ascending kappa."""

    size: int
    dim: int
    runs: list[Run]

    def reweighted(self, run: Run, kappa: float) -> tuple[float, float]:
        """xi / L and U4 at `kappa` from one run: dS/dkappa = -2 dim V G10."""
        volume = self.size**self.dim
        exponent = 2 * self.dim * volume * (kappa - run.kappa) * run.G10.astype(np.float64)
        weight = np.exp(exponent - exponent.max())
        m2, m4, g_pmin = (weight @ x / weight.sum() for x in (run.m2, run.m2**2, run.G_pmin))
        # The links change with a flip, so cluster means cannot be reweighted; they only correct.
        chi, g_pmin = run.noise() * [volume * m2, g_pmin]
        xi = xi_over_size(max(chi, 1.0001 * g_pmin), g_pmin, self.size)
        return float(xi), float(1 - m4 / (3 * m2**2))

    def invariants(self, kappa: float) -> np.ndarray:
        """xi / L and U4, blending the two nearest runs."""
        centres = [run.kappa for run in self.runs]
        shares = [np.interp(kappa, centres, row) for row in np.eye(len(centres))]
        pairs = zip(shares, self.runs, strict=True)
        return np.sum([x * np.array(self.reweighted(run, kappa)) for x, run in pairs if x], 0)

    def __call__(self, kappa: float) -> float:
        """xi / L."""
        return float(self.invariants(kappa)[0])

    def solve(self, targets: np.ndarray) -> np.ndarray:
        """The kappa at which xi / L takes each value; NaN outside the runs."""
        centres = [run.kappa for run in self.runs]
        grid = np.linspace(centres[0], centres[-1], 8 * (len(centres) - 1) + 1)
        rising = np.maximum.accumulate(np.log([self(kappa) for kappa in grid]))
        return np.interp(np.log(targets), rising, grid, left=np.nan, right=np.nan)

    def without_bin(self, index: int) -> "Curve":
        """A jackknife sample."""
        return Curve(self.size, self.dim, [run.without_bin(index) for run in self.runs])


def _jackknife_covariance(samples: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(samples.T, bias=True)) * (len(samples) - 1)


def match(
    small: Curve, large: Curve, lam: Action | float, anchor: Rung | float | None = None
) -> Ladder:
    """Fit the ladder to the pairs with xi/L (small, kappa_c) = xi/L (large, kappa_f).

    The critical point is where each lattice has the Ising xi / L, extrapolated in L; that step is
    added to the error. An `anchor` replaces it; a plain number counts as exact.

    The last run, in the broken phase, only brackets the critical point. There G(p_min) is small,
    and its analytic background makes xi / L differ by percents between truly matched lattices.
    The ladder is analytic in kappa, so the symmetric phase fixes it for both.
    """
    dim, universal = small.dim, np.array([ISING[small.dim].xi_over_L])
    shared = family_of(lam)
    anchor, anchor_error = anchor if isinstance(anchor, Rung) else (anchor, 0.0)
    fine = np.array([run.kappa for run in large.runs[:-1]])

    def solved(s: Curve, g: Curve) -> np.ndarray:
        return np.append(g.solve(universal), s.solve(np.append(universal, [g(k) for k in fine])))

    samples = [(small.without_bin(i), large.without_bin(i)) for i in range(JACKKNIFE_BINS)]
    samples.insert(0, (small, large))
    table = np.array([solved(*pair) for pair in samples])
    matched = np.isfinite(table[:, 2:]).all(0)
    if not np.isfinite(table[:, :2]).all() or matched.sum() < 3:
        raise UserError(
            f"no critical point could be matched for {format_couplings(shared)}, dim={dim}: there may "
            "be none, or a first-order transition; raise matching.n, or use stage=sample with a "
            "number for kappa"
        )
    u4 = np.array([[g.invariants(k)[1]] for (_, g), k in zip(samples, table[:, 0], strict=True)])
    binder = Binder(large.size, float(u4[0, 0]), float(_jackknife_covariance(u4[1:])[0, 0] ** 0.5))
    if may_be_first_order(as_action(lam)) and distance_from_ising(*binder[1:], dim) > _NOT_ISING:
        raise UserError(
            f"{format_couplings(shared)} has no Ising critical point in dim={dim}: near kappa="
            f"{table[0, 0]:.4g}, U4 at L={large.size} is {binder.value:.3f}, not "
            f"{ISING[dim].U4:.3f}, as at a first-order or tricritical transition; use stage=sample "
            "with a number for kappa"
        )
    step = (table[:, 0] - table[:, 1]) / (2 ** (1 / ISING[dim].nu + CORRECTION_EXPONENT[dim]) - 1)
    table[:, 0] += step
    fine, coarse = fine[matched], table[:, 2:][:, matched]
    weights = 1 / (coarse[1:].std(0) + 1e-9)

    def fitted(critical: float, partners: np.ndarray) -> np.ndarray:
        # The constant absorbs the finite-size shift between the lattices, and is then dropped.
        t, slope = fine / critical - 1, 2 ** (1 / ISING[dim].nu)
        design = np.stack([slope * t**2, np.ones_like(t)], 1) * weights[:, None]
        excess = (partners / critical - 1 - slope * t) * weights
        return np.array([critical, np.linalg.lstsq(design, excess)[0][0]])

    fits = np.array([fitted(anchor or k, c) for k, c in zip(table[:, 0], coarse, strict=True)])
    covariance = _jackknife_covariance(fits[1:])
    error = (_jackknife_covariance(table[1:, :1])[0, 0] + step[0] ** 2) ** 0.5
    covariance[0, 0] = error**2
    if anchor:
        covariance[0, :] = covariance[:, 0] = 0
        covariance[0, 0] = anchor_error**2
    measured = Rung(round(float(table[0, 0]), 7), float(error))
    critical = anchor or measured.kappa
    reach = _REACH_WITHOUT_SCALING
    if scales(dim):
        shortest = np.nan_to_num(small.solve(np.array([SHORTEST_XI[dim] / small.size]))[0])
        reach = float(1 - max(shortest, coarse[0].min()) / critical)
    return Ladder(
        dim=dim,
        lam=shared.pop("lam"),
        kappa_critical=critical,
        bend=float(fits[0, 1]) if scales(dim) else 0.0,
        covariance=tuple(map(tuple, covariance.tolist())),
        reach=reach,
        measured=measured,
        further=tuple(shared.items()),
        binder=binder,
    )
