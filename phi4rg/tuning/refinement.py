"""Making kappa_cr as precise as a lattice of some size needs, within a budget of time.

Near the critical point chi changes with kappa in proportion to L^(1/nu). So a large lattice needs a
better kappa_cr than a matching gives. One long run on the largest affordable lattice supplies it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax

from phi4rg.analysis.checks.budget import MAX_HARMLESS_RELATIVE_ERROR
from phi4rg.lattice.random_numbers import key_of_seed
from phi4rg.rg.critical_lattice import CriticalLattice, jackknife_error
from phi4rg.rg.ladder import FiniteSize, Ladder, Rung
from phi4rg.rg.running import slopes_of_lattice
from phi4rg.samplers import BUILT_IN
from phi4rg.settings.request import Request
from phi4rg.store.trajectories import lattice_from_json, lattice_to_json
from phi4rg.tuning.cache_entries import cache_entry, cached_document
from phi4rg.tuning.context import Context
from phi4rg.tuning.critical_lattices import Statistics, measure_critical_lattice
from phi4rg.tuning.scan import Scan, Updates, cost_of_field

# What `critical.minutes` calls a minute, in DD-HMC sweeps of one site. Counting work and not
# seconds gives the same result on every machine.
WORK_OF_A_MINUTE = 2**33
_FEWEST_FIELDS = 2048  # of a run, so that its jackknife bins are independent
_WORTHWHILE_GAIN = 0.8  # a run has to multiply the error by this at most, or to reach the aim
_REFINEMENT_DRAW = 2**31 + 3  # folded into a key that all runs share, as they do the result
# A lattice feels the critical point if the distance from it changes log chi by less than this.
_LARGEST_CRITICAL_CHANGE = 4
_KAPPA_DIGITS = 8


class _Run(NamedTuple):
    """A run of `n` fields on a lattice of this size, and the error of kappa_cr after it."""

    size: int
    n: int
    error: float


def sensitive_size(ladder: Ladder, kappa: float, size: int) -> int:
    """Return the size at which this lattice feels kappa_cr: its own, or a few times xi."""
    while (
        size > 1
        and ladder.chi_slope(size) * abs(kappa - ladder.kappa_critical) > _LARGEST_CRITICAL_CHANGE
    ):
        size //= 2
    return size


def _needed_error(ladder: Ladder, size: int) -> float:
    """Return the error of kappa_cr that moves chi of this critical lattice by a harmless amount."""
    return MAX_HARMLESS_RELATIVE_ERROR / ladder.chi_slope(size)


def _cost_of_field(ladder: Ladder, size: int) -> float:
    cost, sampler = ladder.cheapest(size)
    return cost_of_field(size**ladder.dim, sampler, cost / BUILT_IN[sampler].cost)


def _variance_of_field(ladder: Ladder, size: int) -> float:
    """Return the squared error of a run's critical kappa, times the number of its fields."""
    slopes = ladder.slopes
    assert slopes is not None
    matched_size = slopes.size
    times_cost = slopes.variance_times_cost * (slopes.chi_slope / ladder.chi_slope(size)) ** 2
    slowing_down = ladder.cheapest(size)[0] / ladder.cheapest(matched_size)[0]
    return (
        times_cost
        * slowing_down
        * (size / matched_size) ** ladder.dim
        / _cost_of_field(ladder, size)
    )


def _combined(one: Rung, other: Rung) -> Rung:
    """Return the weighted mean of two independent estimates."""
    weight = other.error**2 / (one.error**2 + other.error**2)
    kappa = weight * one.kappa + (1 - weight) * other.kappa
    return Rung(round(kappa, _KAPPA_DIGITS), one.error * math.sqrt(weight))


def _best_run(ladder: Ladder, needed_error: float, minutes: float) -> _Run | None:
    """Choose the cheapest run that reaches the aim or, failing that, the most precise one."""
    assert ladder.slopes is not None
    runs = []
    size = ladder.slopes.size
    while (
        most := int(minutes * WORK_OF_A_MINUTE / _cost_of_field(ladder, size))
    ) >= _FEWEST_FIELDS:
        finite_size = ladder.finite_size(size)
        assert finite_size is not None
        # Powers of two let runs with slightly different needs share a result.
        doublings = int(math.log2(most / _FEWEST_FIELDS))
        for n in (*(_FEWEST_FIELDS * 2**power for power in range(doublings + 1)), most):
            error = math.sqrt(_variance_of_field(ladder, size) / n + finite_size.shift_error**2)
            runs.append(_Run(size, n, _combined(ladder.critical, Rung(0, error)).error))
        size *= 2
    if sufficient := [run for run in runs if run.error <= needed_error]:
        return min(sufficient, key=lambda run: run.n * _cost_of_field(ladder, run.size))
    return min(runs, key=lambda run: run.error, default=None)


def minutes_needed(ladder: Ladder, size: int) -> int | None:
    """Return the `critical.minutes` that a critical lattice of this size needs, as a power of two.

    It is None if kappa_cr is precise enough already, or if the cost is not known.
    """
    if ladder.slopes is None or ladder.critical.error <= _needed_error(ladder, size):
        return None
    needed_error = _needed_error(ladder, size)
    minutes = 1
    while not (run := _best_run(ladder, needed_error, minutes)) or run.error > needed_error:
        minutes *= 2
    return minutes


def _measured(
    context: Context, request: Request, ladder: Ladder, size: int, n: int
) -> CriticalLattice:
    """Run at the critical xi / L, unless the cache has that run."""
    request = request.with_settings({"lam": ladder.lam})

    def measure() -> dict[str, Any]:
        key = jax.random.fold_in(key_of_seed(0), _REFINEMENT_DRAW)
        theory = request.theory(kappa=0).unpolarized()
        scan = Scan(jax.random.fold_in(key, n), theory, ladder.dim, n)
        finite_size = ladder.finite_size(size)
        guess = ladder.kappa_critical + (finite_size.shift if finite_size else 0)
        cost, sampler = ladder.cheapest(size)
        dt = scan.step_size(scan.lattice(size, guess, sampler))
        updates = Updates(sampler, dt, tau=cost / BUILT_IN[sampler].cost)
        with context.progress(f"refining kappa_cr at L={size}", n * size**ladder.dim) as bar:
            scan.tick_sites = bar.update
            lattice = measure_critical_lattice(scan, size, guess, Statistics(n), updates)
        return lattice_to_json(lattice)

    path = cache_entry(request, "critical", {"L": size, "n": n}) / "lattice.json"
    return lattice_from_json(cached_document(request, path, "the critical point", measure), path)


def _with_slopes(context: Context, request: Request, ladder: Ladder) -> Ladder:
    """Complete a ladder that does not say how its lattices respond to kappa, by a short run."""
    binder = ladder.binder
    if ladder.slopes or binder is None:
        return ladder
    lattice = _measured(context, request, ladder, binder.size, _FEWEST_FIELDS)
    # Its lattice's distance from kappa_cr is part of the error of the matching.
    finite_size = FiniteSize(binder.size, 0, ladder.measured.error, binder.value, binder.error)
    slopes = slopes_of_lattice(ladder.lam, lattice)
    return dataclasses.replace(ladder, slopes=slopes, finite_sizes=(finite_size,))


def refined(
    context: Context, request: Request, ladder: Ladder, kappa: float | None, minutes: float
) -> Ladder:
    """Return the ladder with a kappa_cr as precise as the run needs, or as the time allows.

    Args:
        context: that of the run.
        request: its request, which gives the theory and L.
        ladder: the matching of that theory, or of a nearby lam.
        kappa: that of the run's last level, or None if it is the critical one.
        minutes: the budget.
    """
    if not (minutes and ladder.universality.below_upper_critical_dimension):
        return ladder
    ladder = _with_slopes(context, request, ladder)
    if ladder.slopes is None:
        return ladder
    size = request.settings.L
    if kappa is not None:
        size = sensitive_size(ladder.moved_to(request["lam"]), kappa, size)
    needed_error = _needed_error(ladder, size)
    error = ladder.critical.error
    run = _best_run(ladder, needed_error, minutes) if error > needed_error else None
    if run is None or run.error > max(needed_error, _WORTHWHILE_GAIN * error):
        return ladder

    lattice = _measured(context, request, ladder, run.size, run.n)
    finite_size = ladder.finite_size(run.size)
    assert finite_size is not None
    estimate = Rung(
        float(lattice.kappa[0]) - finite_size.shift,
        math.hypot(jackknife_error(lattice.kappa), finite_size.shift_error),
    )
    return ladder.with_critical(_combined(ladder.critical, estimate))
