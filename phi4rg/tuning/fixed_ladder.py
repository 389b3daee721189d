"""Measuring a ladder whose levels differ only in kappa and h."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.lattice.classical import check_bounded
from phi4rg.lattice.theory import Action, as_action
from phi4rg.numerics import default_numerics
from phi4rg.rg.ladder import Ladder, Rung, Slopes
from phi4rg.tuning.critical_lattices import slopes_of
from phi4rg.tuning.matching import InvariantCurves, match
from phi4rg.tuning.scan import FIRST_SIZE, SURVEY_PROGRESS, Scan, Survey, cost_of_field

# By dimension, in units of the distance that reweighting reaches.
_RUN_SPACING = {2: 0.85, 3: 0.45, 4: 0.3}
# Where the runs lie on the small and on the large lattice, in spacings from the critical point.
# The bend grows as t^2 and its noise does not, so lattices of twice the size go twice as far.
_NEAR_STEPS = range(-5, 3), range(-4, 2)
_FAR_STEPS = range(-9, 3), (-8, -6, -3, -1, 0, 1)
# With several components the broken phase is matched too, where xi / L measures the stiffness.
_STEPS_IN_BOTH_PHASES = range(-8, 9, 2), (-7, -5, -3, 0, 3, 5, 7)
# Further runs are added until the critical xi / L lies between the ends by this factor.
_BRACKET_MARGIN = 1.05
_MOST_FURTHER_RUNS = 8
# The run at the critical point has this many times the statistics, or fewer if there is an anchor.
_CENTRAL_STATISTICS, _ANCHORED_STATISTICS = 5, 2

# Progress is counted in runs on the small lattice. One on the large lattice counts for this many.
_LARGE_RUN_PROGRESS = 8
TOTAL_PROGRESS = (
    SURVEY_PROGRESS
    + len(_NEAR_STEPS[0])
    + _LARGE_RUN_PROGRESS * (len(_NEAR_STEPS[1]) + _CENTRAL_STATISTICS - 1)
)


def _curves(
    scan: Scan,
    survey: Survey,
    size: int,
    centre: float,
    steps: Sequence[int],
    *,
    n: int,
    central_n: int,
    progress: Callable[[int], float],
) -> InvariantCurves:
    """Run at kappa = centre (1 + spacing step) for each step, with n fields or `central_n`."""
    universality = scan.universality
    narrowing = universality.thermal_eigenvalue ** math.log2(size / FIRST_SIZE[scan.dim])
    spacing = _RUN_SPACING[scan.dim] * survey.reach / narrowing
    updates = scan.surveyed_updates(size, centre, survey)
    runs = {}

    def add_run(step: int) -> None:
        runs[step] = scan.run(
            size, centre * (1 + spacing * step), n if step else central_n, updates
        )

    for step in steps:
        add_run(step)
        scan.tick(progress(step))
    # Strong corrections to scaling move the critical point from one lattice to the next.
    while True:
        curves = InvariantCurves(size, scan.dim, [runs[step] for step in sorted(runs)])
        lowest = curves.xi_over_L(curves.runs[0].kappa) / universality.xi_over_L
        highest = curves.xi_over_L(curves.runs[-1].kappa) / universality.xi_over_L
        is_bracketed = lowest * _BRACKET_MARGIN < 1 < highest / _BRACKET_MARGIN
        if is_bracketed or len(runs) >= len(steps) + _MOST_FURTHER_RUNS:
            return curves
        add_run(max(runs) + 1 if highest <= _BRACKET_MARGIN else min(runs) - 1)


def _slopes(scan: Scan, survey: Survey, large: InvariantCurves, ladder: Ladder) -> Slopes:
    """Return the slopes of the longest run on the large lattice."""
    central = max(large.runs, key=lambda run: len(run.m2))
    slowing = survey.cheapest(large.size)
    cost = len(central.m2) * cost_of_field(
        large.size**scan.dim, slowing.sampler, slowing.tau_at(large.size)
    )
    statistical_variance = ladder.measured.error**2 - ladder.finite_sizes[-1].shift_error ** 2
    return Slopes(
        ladder.lam,
        large.size,
        **slopes_of(central, large.size, scan.dim),
        variance_times_cost=statistical_variance * cost,
    )


@default_numerics()
def find_ladder(
    key: PRNGKeyArray,
    lam: Action | float,
    dim: int = 2,
    n: int = 4000,
    anchor: Rung | float | None = None,
    tick: Callable[[float], Any] = lambda runs: None,
    size: int | None = None,
) -> Ladder:
    """Locate a theory's critical point, and match the couplings around it. It takes a minute or so.

    Two couplings are matched if xi / L is the same for one at size L and for the other at size 2L.
    Both lattices have the same lam, which suits no weakly coupled theory. A cascade's running
    ladder is `phi4rg.stream(...).plan.ladder`.

    Args:
        key: one random key, of shape ().
        lam: lam of the standard action; or any action, whose kappa and h do not matter.
        dim: the number of lattice dimensions.
        n: the measurements at each kappa.
        anchor: a better-known kappa_cr to use instead of the measured one, or a `Rung` of it.
        tick: is called with each piece of progress.
        size: the smaller lattice, L. By default it is as large as the theory's tau_int allows.

    Returns:
        The `Ladder`.
    """
    theory = as_action(lam).replace(kappa=0.0).unpolarized()
    check_bounded(theory, dim)
    scan = Scan(key, theory, dim, n, tick)
    survey = scan.survey()
    small_size = size or survey.smaller_matched_size(dim, n)
    large_steps: Sequence[int]
    small_steps, large_steps = _FAR_STEPS if small_size > FIRST_SIZE[dim] else _NEAR_STEPS
    central_n = n * (_ANCHORED_STATISTICS if anchor else _CENTRAL_STATISTICS)
    if theory.field.components > 1:
        small_steps, large_steps = _STEPS_IN_BOTH_PHASES
        central_n = n * _CENTRAL_STATISTICS  # for the `size_correction`

    def progress_on_small(step: int) -> float:
        return len(_NEAR_STEPS[0]) / len(small_steps)

    def progress_on_large(step: int) -> float:
        share = (len(_NEAR_STEPS[1]) - 1) / (len(large_steps) - 1)
        return _LARGE_RUN_PROGRESS * (share if step else _CENTRAL_STATISTICS)

    counts = {"n": n, "central_n": central_n}
    small = _curves(
        scan, survey, small_size, survey.kappa, small_steps, **counts, progress=progress_on_small
    )
    centre = float(np.nan_to_num(small.kappa_at(scan.universality.xi_over_L), nan=survey.kappa))
    large = _curves(
        scan, survey, 2 * small_size, centre, large_steps, **counts, progress=progress_on_large
    )
    ladder = match(small, large, theory, anchor)
    slopes = _slopes(scan, survey, large, ladder)
    return dataclasses.replace(ladder, slowing=survey.slowings, slopes=slopes)
