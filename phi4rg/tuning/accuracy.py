"""Measuring a model's accuracy, on exact fields that neither training nor calibration has seen."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from phi4rg.analysis.estimates import observables_of
from phi4rg.analysis.means import Obs, estimate, mean_of, response
from phi4rg.engine.blocks import Block, Columns, gather_columns
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.conjugates import conjugate
from phi4rg.lattice.geometry import shape_of
from phi4rg.rg.accuracy import Accuracy, Deviation, OffCriticalTrial
from phi4rg.rg.ladder import Ladder, distance_from_critical
from phi4rg.settings.levels import SMALLEST_DEFAULT_ROOT
from phi4rg.settings.schema import FEWEST_TRIAL_FIELDS
from phi4rg.tuning.context import Context
from phi4rg.tuning.level_pilot import usual_sweeps
from phi4rg.tuning.trials import Trials, deviation_from

USUAL_MOST_SWEEPS = 32
# `accuracy.n=auto` takes this many sites, within limits on the fields and on all their sweeps.
_AUTO_SITES = 2**26
_MOST_AUTO_FIELDS = 4096
_MOST_AUTO_FIELD_SWEEPS = 2**20
# Most levels lie much nearer to the critical point than these trials, so they need fewer fields.
_OFF_CRITICAL_SHARE = 1 / 4
# The small roots have an eighth of the trial lattice's side, and are doubled at most twice.
_SMALL_ROOT_FRACTION = 8
_MOST_SMALL_ROOT_DOUBLINGS = 2
# The observables in which the error from the roots' size is looked for.
_LONG_WAVE_OBSERVABLES = ("chi", "xi_over_L", "U4")
_STORED_DIGITS = 4

_EXACT_DRAW, _DOUBLING_DRAW, _SMALL_ROOTS_DRAW, _SMALL_EXACT_DRAW = 1, 2, 3, 4


class _OffCriticalPoint(NamedTuple):
    """Where a trial in the symmetric phase lies, and the draws of its random numbers.

    Attributes:
        depth: its distance from the critical point, as a fraction of the farthest doubling's.
        exact_draw: that of the exact fields.
        doubling_draw: that of the parents and their doubling.
    """

    depth: float
    exact_draw: int
    doubling_draw: int


# A calibration removes the deviations at the critical point, and the sweeps remove most of them
# where xi is only a few sites. So they can be largest in between, which the first point measures.
_OFF_CRITICAL_POINTS = (
    _OffCriticalPoint(depth=1 / 4, exact_draw=7, doubling_draw=8),
    _OffCriticalPoint(depth=1, exact_draw=5, doubling_draw=6),
)


def _deviation(quantity: Obs) -> Deviation:
    result: Any = estimate(quantity)
    return Deviation(*(float(f"{result[key]:.{_STORED_DIGITS}g}") for key in ("value", "error")))


def _rows_by_quantity(by_sweeps: Sequence[Mapping[str, Obs]]) -> dict[str, tuple[Deviation, ...]]:
    """Turn the deviations after each number of sweeps into a row for each quantity."""
    return {
        name: tuple(_deviation(deviations[name]) for deviations in by_sweeps)
        for name in by_sweeps[0]
    }


def _keeping_columns(blocks: Iterable[Block], kept: list[Block]) -> Iterator[Block]:
    """Yield the blocks, and keep their measurements in a list."""
    for block in blocks:
        kept.append(block._replace(fields=np.empty(0)))
        yield block


def _root_shift(
    trials: Trials, model: Model, ladder: Ladder, exact: Columns, dt: float, sweeps: int
) -> Deviation:
    """Measure the error that a cascade inherits from the finite size of its roots.

    It is large enough to see if the roots are small. It is then expressed as the change of their
    kappa that would cause it. chi, xi / L and U4 each give such a shift, and the one with the
    largest `Deviation.beyond_doubt` is returned. If that is 0 for all, the most precise one is.
    """
    lattice = trials.lattice
    root_size = max(SMALLEST_DEFAULT_ROOT, lattice.size // _SMALL_ROOT_FRACTION)
    doublings = 1 if trials.is_running else _MOST_SMALL_ROOT_DOUBLINGS
    top_size = min(lattice.size, root_size * 2**doublings)
    n = len(exact["m"]) * (lattice.size // top_size) ** lattice.dim  # as many sites as before
    if top_size < lattice.size:
        exact = gather_columns(trials.exact_blocks(top_size, n, _SMALL_EXACT_DRAW), n)

    kept_roots: list[Block] = []
    first_doubling = trials.at_level(2 * root_size, top_size, ladder)
    blocks = _keeping_columns(
        first_doubling.parent_blocks(root_size, n, _SMALL_ROOTS_DRAW), kept_roots
    )
    size = root_size
    while size < top_size:
        size *= 2
        doubling = trials.at_level(size, top_size, ladder)
        blocks = doubling.doubled_blocks(model, blocks, size, n, dt, [sweeps], _SMALL_ROOTS_DRAW)
    (top,) = gather_columns(blocks, n)["swept"]
    roots = gather_columns(kept_roots, n)

    def observables(columns: Columns, ensemble: str) -> dict[str, Obs]:
        shape = shape_of(top_size, lattice.dim)
        return observables_of(columns, shape, lambda x: mean_of(x, ensemble))

    ours, theirs = observables(top, "doubled"), observables(exact, "exact")
    root_shape = shape_of(root_size, lattice.dim)
    kappa_conjugate = conjugate(roots, trials.parent_theory.couplings, root_shape)
    # The exact lattice has corrections to scaling too. At these sizes they are seen to fall about
    # as 1 / L (docs/accuracy.md, "Root size").
    unit = (1 / root_size - 1 / top_size) / kappa_conjugate.std()
    shifts = [
        _deviation((ours[name] - theirs[name]) / (unit * response(ours[name], kappa_conjugate)))
        for name in _LONG_WAVE_OBSERVABLES
        if estimate(ours[name] - theirs[name])["error"]
    ]
    return max(shifts, key=lambda shift: (shift.beyond_doubt, -shift.error))


def _off_critical_trial(
    critical_trials: Trials,
    model: Model,
    ladder: Ladder,
    point: _OffCriticalPoint,
    n: int,
    dt: float,
    sweeps: Sequence[int],
) -> OffCriticalTrial:
    """Compare `n` doubled fields with exact ones, at a point in the symmetric phase."""
    farthest_kappa, _ = ladder.farthest_doubling()
    kappa = farthest_kappa + (1 - point.depth) * (ladder.kappa_critical - farthest_kappa)
    _, parent = ladder.rungs(kappa, 1)
    correction = ladder.kappa_correction(critical_trials.parent_size, critical_trials.lattice.size)
    trials = critical_trials.moved_to(kappa, parent.kappa + correction)
    exact = trials.exact_columns(n, point.exact_draw)
    parents = trials.parent_blocks(trials.parent_size, n, point.doubling_draw)
    columns = trials.doubled_columns(model, parents, n, dt, sweeps, point.doubling_draw)

    def deviation(doubled: Columns, name: str) -> Obs:
        truth = mean_of(exact[name], "exact")
        return deviation_from(truth, mean_of(doubled[name], "doubled"), name)

    by_sweeps = [
        {name: deviation(swept, name) for name in trials.compared_names}
        for swept in columns["swept"]
    ]
    distance = round(distance_from_critical(kappa, ladder.kappa_critical), 2 * _STORED_DIGITS)
    return OffCriticalTrial(distance, _rows_by_quantity(by_sweeps))


def measure_accuracy(
    trials: Trials, model: Model, ladder: Ladder, n: int, most_sweeps: int
) -> Accuracy:
    """Compare a model's doublings with exact fields, after 1, 2, 4, ... sweeps.

    Args:
        trials: the trial doublings, with a key that the model's training has not used.
        model: the kernel and the flow.
        ladder: that of the theory. It gives the kappas of the trials in the symmetric phase.
        n: the number of exact critical fields, and of doubled ones.
        most_sweeps: the last measurement is made after at least this many sweeps.
    """
    sweeps = tuple(2**power for power in range(1 + math.ceil(math.log2(most_sweeps))))
    dt, relaxation_time = trials.pilot(model)
    exact = trials.exact_columns(n, _EXACT_DRAW)
    parents = trials.parent_blocks(trials.parent_size, n, _DOUBLING_DRAW)
    columns = trials.doubled_columns(model, parents, n, dt, sweeps, _DOUBLING_DRAW)

    by_sweeps = [trials.deviations(swept, columns["parent"], exact) for swept in columns["swept"]]
    action_changes = [
        _deviation(mean_of(later["action_density"] - earlier["action_density"]))
        for earlier, later in itertools.pairwise(columns["swept"])
    ]
    off_critical_n = max(FEWEST_TRIAL_FIELDS, round(_OFF_CRITICAL_SHARE * n))
    return Accuracy(
        L=trials.lattice.size,
        n=n,
        trajectory_length=round(trials.lattice.sampler.dynamics.steps * dt, _STORED_DIGITS),
        relaxation_time=round(relaxation_time, _STORED_DIGITS),
        sweeps=sweeps,
        deviations=_rows_by_quantity(by_sweeps),
        off_critical_trials=tuple(
            _off_critical_trial(trials, model, ladder, point, off_critical_n, dt, sweeps)
            for point in _OFF_CRITICAL_POINTS
        ),
        action_changes=tuple(action_changes),
        root_shift=_root_shift(trials, model, ladder, exact, dt, usual_sweeps(relaxation_time)),
    )


def measure_with_progress(
    context: Context, trials: Trials, model: Model, ladder: Ladder, most_sweeps: int
) -> Accuracy:
    """Run `measure_accuracy` with the run's `accuracy.n`, under a progress bar."""
    volume = trials.lattice.volume
    auto_n = min(_MOST_AUTO_FIELDS, _AUTO_SITES // volume, _MOST_AUTO_FIELD_SWEEPS // most_sweeps)
    n = context.settings.accuracy.n or max(FEWEST_TRIAL_FIELDS, auto_n)
    # The exact fields, their doublings, and the cascades from small roots have n fields each.
    field_count = round((3 + 2 * _OFF_CRITICAL_SHARE * len(_OFF_CRITICAL_POINTS)) * n)
    with context.progress("measure the accuracy", field_count * volume) as bar:
        trials.tick = bar.update
        return measure_accuracy(trials, model, ladder, n, most_sweeps)
