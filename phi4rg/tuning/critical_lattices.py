"""Measuring a `CriticalLattice`: one long run at the critical xi / L, and short ones below it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.lattice.classical import check_bounded
from phi4rg.lattice.conjugates import sum_over_link_ends
from phi4rg.lattice.theory import Action
from phi4rg.rg.critical_lattice import (
    JACKKNIFE_BINS,
    SHORTEST_XI,
    XI_FRACTIONS,
    CriticalLattice,
    jackknife_error,
)
from phi4rg.rg.ladder import Binder, Slowing
from phi4rg.rg.running import U4_SIZE
from phi4rg.tuning.matching import InvariantCurves, Series, check_class, no_critical_point
from phi4rg.tuning.scan import SURVEY_PROGRESS, Scan, Updates, cost_of_field

# These are in units of a run's reach: the change of kappa that spreads log w by 1.
_LONGEST_REWEIGHTING = 1.5
_CLOSE_ENOUGH = 0.3
_RUN_SPACING = 1.6

_SEARCH_FIELDS = 256
_MOST_SEARCH_RUNS = 12
_MOST_SYMMETRIC_RUNS = 24
_BRACKET_MARGIN = 1.02  # the last run lies this factor below the lowest xi / L that is needed
_FEWEST_DISTANCES = 2  # a ladder fits two parameters to them

# In a matching, the critical run on the largest lattice has this many times `matching.n` fields.
# Each smaller lattice has twice as many as the one above it.
_CRITICAL_STATISTICS = 5
# After the survey, the runs of a matching count for this much progress.
_LATTICES_PROGRESS = 88
TOTAL_PROGRESS = SURVEY_PROGRESS + _LATTICES_PROGRESS
_USUAL_SYMMETRIC_RUNS = 6


class Statistics(NamedTuple):
    """How many fields the runs on one lattice have.

    Attributes:
        critical: those of the run at the critical xi / L.
        symmetric: those of each run in the symmetric phase.
        lowest_xi: that phase is followed down to this xi, in sites. None leaves it out.
    """

    critical: int
    symmetric: int = 0
    lowest_xi: float | None = None


def _kappa_conjugate(run: Series, size: int, dim: int) -> np.ndarray:
    return sum_over_link_ends(run.link_mean, (size,) * dim)


def _reach(run: Series, size: int, dim: int) -> float:
    return float(1 / _kappa_conjugate(run, size, dim).std())


def _critical_kappa(scan: Scan, size: int, run: Series) -> float:
    """Reweight one run to the critical xi / L, or towards it as far as reweighting goes."""
    import scipy.optimize

    curves = InvariantCurves(size, scan.dim, [run])

    def excess(kappa: float) -> float:
        return curves.xi_over_L(kappa) - scan.universality.xi_over_L

    longest_step = _LONGEST_REWEIGHTING * _reach(run, size, scan.dim)
    low = run.kappa - longest_step
    high = run.kappa + longest_step
    if excess(low) > 0:
        return low
    if excess(high) < 0:
        return high
    return scipy.optimize.brentq(excess, low, high, xtol=1e-11)


def _run_at_critical_xi(scan: Scan, size: int, guess: float, n: int, updates: Updates) -> Series:
    """Close in on the critical xi / L with short runs, and make a run of n fields there."""
    kappa = guess
    for _ in range(_MOST_SEARCH_RUNS):
        run = scan.run(size, kappa, _SEARCH_FIELDS, updates)
        kappa = _critical_kappa(scan, size, run)
        if abs(kappa - run.kappa) < _CLOSE_ENOUGH * _reach(run, size, scan.dim):
            return scan.run(size, kappa, n, updates)
    raise no_critical_point(scan.theory, scan.dim)


def _distances(
    scan: Scan,
    size: int,
    central: Series,
    kappas: np.ndarray,
    statistics: Statistics,
    updates: Updates,
) -> np.ndarray:
    """Step down from the central run, and return the `distances` of a `CriticalLattice`."""
    targets = scan.universality.xi_over_L * XI_FRACTIONS
    targets = targets[targets * size > (statistics.lowest_xi or np.inf)]
    if not targets.size:
        return np.empty((len(kappas), 0))

    runs = [central]
    curves = InvariantCurves(size, scan.dim, runs)
    while curves.xi_over_L(runs[0].kappa) * _BRACKET_MARGIN > targets[-1]:
        kappa = runs[0].kappa - _RUN_SPACING * _reach(runs[0], size, scan.dim)
        if len(runs) > _MOST_SYMMETRIC_RUNS or kappa <= 0:
            raise no_critical_point(scan.theory, scan.dim)
        runs = [scan.run(size, kappa, statistics.symmetric, updates), *runs]
        curves = InvariantCurves(size, scan.dim, runs)

    samples = [curves, *map(curves.without_bin, range(JACKKNIFE_BINS))]
    matched = np.array([sample.kappa_at(targets) for sample in samples])
    # A rough run may end so near the last target that some samples do not reach it.
    return 1 - matched[:, np.isfinite(matched).all(0)] / kappas[:, None]


def slopes_of(run: Series, size: int, dim: int) -> dict[str, float]:
    """Return `chi_slope`, `lam_slope` and `m2_slope` of a `CriticalLattice`, from covariances."""

    def log_derivative(observable: np.ndarray, conjugate: np.ndarray) -> float:
        return float(np.cov(observable, conjugate)[0, 1] / observable.mean(dtype=float))

    def derivative_of_xi(conjugate: np.ndarray) -> float:
        """It is proportional to that of log(chi / G_pmin)."""
        return log_derivative(run.m2, conjugate) - log_derivative(run.G_pmin, conjugate)

    assert run.lam_conjugate is not None
    kappa_conjugate = _kappa_conjugate(run, size, dim)
    lam_slope = -derivative_of_xi(run.lam_conjugate) / derivative_of_xi(kappa_conjugate)
    chi_slope = log_derivative(run.m2, kappa_conjugate)
    m2_slope = log_derivative(run.m2, run.lam_conjugate) + chi_slope * lam_slope
    return {"chi_slope": chi_slope, "lam_slope": lam_slope, "m2_slope": m2_slope}


def measure_critical_lattice(
    scan: Scan, size: int, guess: float, statistics: Statistics, updates: Updates
) -> CriticalLattice:
    """Measure the scan's theory on a lattice of this size.

    Args:
        scan: makes the runs.
        size: L.
        guess: roughly the kappa at which xi / L is critical.
        statistics: the number of fields in each run.
        updates: how they are sampled.
    """
    central = _run_at_critical_xi(scan, size, guess, statistics.critical, updates)
    rows = []
    for run in (central, *map(central.without_bin, range(JACKKNIFE_BINS))):
        kappa = _critical_kappa(scan, size, run)
        m2 = InvariantCurves(size, scan.dim, [run]).m2(kappa)
        # U4 has no improved estimator. Most of its noise cancels against that of the plain xi / L.
        plain = run._replace(improved=None)
        u4 = InvariantCurves(size, scan.dim, [plain]).U4(_critical_kappa(scan, size, plain))
        rows.append((kappa, u4, m2))
    kappas, u4s, m2s = np.transpose(rows)

    cost = len(central.m2) * cost_of_field(size**scan.dim, updates.sampler, updates.tau)
    return CriticalLattice(
        size=size,
        kappa=kappas,
        U4=u4s,
        m2=m2s,
        distances=_distances(scan, size, central, kappas, statistics, updates),
        **slopes_of(central, size, scan.dim),
        dt=updates.dt,
        tau=updates.tau,
        variance_times_cost=jackknife_error(kappas) ** 2 * cost,
    )


def lowest_matched_xi(dim: int, *, is_larger_of_pair: bool) -> float:
    """Return how far a lattice has to follow the symmetric phase, as xi in sites."""
    return SHORTEST_XI[dim] * (2 if is_larger_of_pair else 1) / _BRACKET_MARGIN**2


def lattices_to_match(
    key: PRNGKeyArray, theory: Action, dim: int, n: int, tick: Callable[[float], Any]
) -> tuple[list[CriticalLattice], tuple[Slowing, ...]]:
    """Measure what `running_ladder` needs to know of a theory.

    Args:
        key: one random key.
        theory: the action, without an external field. Its kappa does not matter.
        dim: the number of lattice dimensions.
        n: the fields of each run in the symmetric phase.
        tick: is called with each piece of `TOTAL_PROGRESS`.

    Returns:
        The critical lattices, and the critical slowing down of each sampler that was tried.
    """
    check_bounded(theory, dim)
    scan = Scan(key, theory, dim, n, tick)
    survey = scan.survey()
    largest = 2 * survey.smaller_matched_size(dim, n)
    statistics = {
        size: Statistics(_CRITICAL_STATISTICS * n * largest // size)
        for size in sorted({U4_SIZE[dim], largest // 2, largest})
    }
    lowest_xi = lowest_matched_xi(dim, is_larger_of_pair=True)
    statistics[largest] = statistics[largest]._replace(symmetric=n, lowest_xi=lowest_xi)
    all_sites = sum(
        (counts.critical + _USUAL_SYMMETRIC_RUNS * counts.symmetric) * size**dim
        for size, counts in statistics.items()
    )
    scan.tick_sites = lambda sites: tick(_LATTICES_PROGRESS * sites / all_sites)

    lattices = []
    kappa = survey.kappa
    for size, counts in statistics.items():
        updates = scan.surveyed_updates(size, kappa, survey)
        lattices.append(measure_critical_lattice(scan, size, kappa, counts, updates))
        kappa = float(lattices[-1].kappa[0])
    large = lattices[-1]
    binder = Binder(largest, float(large.U4[0]), jackknife_error(large.U4))
    check_class(binder, kappa, theory, scan.universality)
    if large.distances.shape[1] < _FEWEST_DISTANCES:
        raise no_critical_point(theory, dim)
    return lattices, survey.slowings
