"""What a cascade's observables may be off by, beyond their statistical errors.

The systematic error adds five parts in quadrature; docs/accuracy.md describes each.

    kappa_critical, ladder, root_size   act as an error in the roots' kappa. Its effect on an
                                        observable is their covariance with the roots' -dS/dkappa.
    drift                               is what the doublings are measured to be off by.
    unseen                              is the statistical error of root_size and of drift.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from phi4rg.analysis.correlators import TwoPoint, mass_name, measured_channels
from phi4rg.analysis.estimates import observables_of, spectra
from phi4rg.analysis.means import FEWEST_SAMPLES, Columns, Obs, estimate, mean_of, response
from phi4rg.analysis.model_errors import (
    DoublingConditions,
    ModelError,
    accumulated_errors,
    error_of_observable,
)
from phi4rg.lattice.conjugates import conjugate
from phi4rg.lattice.couplings import components_in, couplings_of_level
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.geometry import level_shape
from phi4rg.lattice.measure import holds_m, squared_magnetization
from phi4rg.lattice.spectra import octave_up_to
from phi4rg.lattice.theory import Action
from phi4rg.records import Estimate, LevelEntry
from phi4rg.rg.accuracy import ERRORS_OF_DOUBT, Accuracy, Deviation
from phi4rg.rg.ladder import Ladder, distance_from_critical

# With fewer cascades, a covariance between two levels is too noisy for a systematic error.
MIN_CASCADES = 2 * FEWEST_SAMPLES

Levels = Sequence[tuple[LevelEntry, Columns]]


def kappa_unit_of_size(kappa_conjugate: np.ndarray, shape: Shape) -> float:
    """Return 1 / (L std(dS/dkappa)), the unit in which `Accuracy.root_shift` moves kappa."""
    spread = float(kappa_conjugate.std())
    return 1 / (min(shape) * spread) if spread else 0.0


def chi_drift(below: Columns, above: Columns, rescaling: float) -> Obs:
    """Return the relative departure of chi from critical scaling between two levels of a cascade.

    This is rescaling^2 <m^2>_above / <m^2>_below - 1. Each field is paired with its ancestor, so
    most of the noise cancels.

    Args:
        below: the measurements of the coarser level.
        above: those of the finer level, which may have fewer fields.
        rescaling: the factor by which blocking the finer level to the coarser one multiplies m.
    """
    fine_m2 = squared_magnetization(above)
    coarse_m2 = squared_magnetization(below)[: len(fine_m2)]
    return mean_of(fine_m2) / mean_of(coarse_m2) * rescaling**2 - 1


def unrepaired_share(below: Columns, above: Columns) -> float:
    """Return the share of a `chi_drift` that may be an error of the finer level.

    With several components, the sweeps can repair a magnetization that the coarser level passed on
    with an error. The repair itself then shows as a drift. If the fraction r of that error is left,
    the drift is the fraction 1 - r of it, so

        error that is left = drift * r / (1 - r)

    r is taken to be the correlation of m^2 between the two levels, plus two of its errors. The
    share is at most 1, and is always 1 for one component.

    Args:
        below: the measurements of the coarser level.
        above: those of the finer level, which may have fewer fields.
    """
    if "m2" not in above:
        return 1.0
    fine_m2 = squared_magnetization(above)
    correlation = np.corrcoef(fine_m2, squared_magnetization(below)[: len(fine_m2)])[0, 1]
    kept = abs(correlation) + ERRORS_OF_DOUBT / math.sqrt(len(fine_m2))
    return kept / (1 - kept) if kept < 1 / 2 else 1.0


def natural_chi_drift(distance_below: float, distance_above: float) -> float:
    """Return a bound on the `chi_drift` of exact levels at these distances from their kappa_cr.

    Away from it the field's normalization changes between levels, by less than kappa does.
    """
    return abs((1 + distance_below) / (1 + distance_above) - 1)


def _recorded_estimates(entry: LevelEntry) -> dict[str, Estimate]:
    """Return a level's estimates of observables and spectra. Changing one changes the entry."""
    return entry["observables"] | entry.get("spectra", {})


def _observables_with_errors(entry: LevelEntry, columns: Columns, shape: Shape) -> dict[str, Obs]:
    """Return the observables and spectra for which a level has a statistical error."""
    observables = observables_of(columns, shape)
    for channel in measured_channels(columns, shape):
        two_point = TwoPoint(columns, shape, channel=channel)
        observables[mass_name(channel)] = two_point.recorded_mass(entry)
    observables |= spectra(columns, shape)
    recorded = _recorded_estimates(entry)
    return {name: x for name, x in observables.items() if recorded[name]["error"] is not None}


def _root_conjugate(levels: Levels, theory: Action, dim: int) -> np.ndarray:
    """Return -dS/dkappa of each field of the first level. `theory` is the action of the last."""
    entry, columns = levels[0]
    return conjugate(columns, couplings_of_level(theory, entry), level_shape(entry, dim))


def _errors_of_doublings(
    levels: Levels, ladder: Ladder, accuracies: Mapping[int, Accuracy]
) -> dict[str, ModelError]:
    """Return the `accumulated_errors` at the last of these levels, whose ladder this is.

    Two more things count for chi, and for the waves of the field that are too long for the trial
    lattice. One is the error of a matched rescaling. The other is the drift of the run's own chi,
    where that is larger than the trials'.
    """
    downwards = [entry for entry, _ in reversed(levels)]
    ladders = ladder.ladders(len(levels) - 1)
    distances = [
        distance_from_critical(entry["kappa"], of_level.kappa_critical)
        for entry, of_level in zip(downwards, ladders, strict=True)
    ]
    overrelaxes = components_in(ladder.family) > 1
    doublings = [
        DoublingConditions(accuracies[entry["L"]], entry["trial_sweeps"], distance, overrelaxes)
        for entry, distance in zip(downwards[:-1], distances, strict=False)
    ]
    shape = level_shape(downwards[0], ladder.dim)
    errors = accumulated_errors(shape, doublings, ladder.universality)

    rescaling = math.prod(of_level.rescaling for of_level in ladders[:-1])
    departure = 0.0
    if not holds_m(levels[0][1]):
        drift = estimate(chi_drift(levels[0][1], levels[-1][1], rescaling))
        departure = Deviation(drift["value"] or 0, drift["error"] or 0).beyond_doubt
        departure -= natural_chi_drift(distances[-1], distances[0])
        departure *= unrepaired_share(levels[0][1], levels[-1][1])
    blockings = [of_level.blocking for of_level in ladders[:-1] if of_level.blocking]
    matching_error = sum(2 * x.rescaling_error / x.rescaling for x in blockings)
    untried_count = octave_up_to(doublings[0].accuracy.L, shape)
    for name in ("chi", *(f"G_{octave}" for octave in range(untried_count))):
        drift_error, unseen = errors[name]
        errors[name] = ModelError(max(drift_error, departure), math.hypot(unseen, matching_error))
    return errors


def _root_shift(levels: Levels, accuracies: Mapping[int, Accuracy]) -> ModelError:
    """Return the error from the roots' size at the last level, in the unit of `root_shift`.

    An exact lattice of that size has corrections to scaling too. They fall as 1 / L, so each
    doubling misses the half that is left.
    """
    shift = ModelError(0, 0)
    for doublings, (entry, _) in enumerate(levels[1:], start=1):
        measured = accuracies[entry["L"]].root_shift
        shift = shift.plus(ModelError(measured.resolved, measured.error).times(2.0**-doublings))
    return shift


def quote_systematics(
    levels: Levels,
    theory: Action,
    ladder: Ladder,
    accuracies: Mapping[int, Accuracy],
    *,
    is_critical: bool,
) -> None:
    """Write the systematic errors into the entries of a cascade's upscaled levels.

    Each estimate gets its `systematic`, and each level lists the parts under `systematics`. Levels
    of very few fields get none.

    Args:
        levels: the entry and the measurements of each level, from the roots upwards.
        theory: the action of the last level.
        ladder: the ladder of that level, which gave the others their couplings.
        accuracies: that of the model which made each upscaled level, under its L.
        is_critical: whether the run asks for the critical point, whatever its kappa is. The error
            of kappa_cr then counts only at the roots. Otherwise the fields are meant to have the
            stated kappa, and the error grows with each doubling.
    """
    dim = ladder.dim
    ladders = ladder.ladders(len(levels) - 1)[::-1]
    root_conjugate = _root_conjugate(levels, theory, dim)
    size_unit = kappa_unit_of_size(root_conjugate, level_shape(levels[0][0], dim))

    for doublings, (entry, columns) in enumerate(levels[1:], start=1):
        if entry["n"] < MIN_CASCADES:
            continue
        shape = level_shape(entry, dim)
        up_to_here = levels[: doublings + 1]
        model_errors = _errors_of_doublings(up_to_here, ladders[doublings], accuracies)
        kappa_shifts = ladders[doublings].root_errors(entry["kappa"], doublings)
        if is_critical:
            kappa_shifts["kappa_critical"] = ladders[0].critical.error
        root_shift = _root_shift(up_to_here, accuracies).times(size_unit)
        kappa_shifts["root_size"] = root_shift.drift

        recorded = _recorded_estimates(entry)
        entry["systematics"] = {}
        for name, observable in _observables_with_errors(entry, columns, shape).items():
            kappa_slope = abs(response(observable, root_conjugate))
            parts = {cause: kappa_slope * shift for cause, shift in kappa_shifts.items()}
            error = error_of_observable(name, observable, model_errors, columns, shape)
            parts["unseen"] = math.hypot(error.unseen, kappa_slope * root_shift.unseen)
            parts["drift"] = float(error.drift)
            entry["systematics"][name] = parts
            recorded[name]["systematic"] = math.hypot(*parts.values())


def quote_effect_of_kappa_cr(
    levels: Levels, theory: Action, dim: int, kappa_error: float, ladder: Ladder | None = None
) -> None:
    """Write into each level of a critical run how much the error of kappa_cr is worth there.

    `kappa_cr_effect` is the change of each observable when the level's kappa moves by that error.
    A cascade's long waves come from its roots, whose kappa would move further with each doubling.

    Args:
        levels: one exact level, or a cascade from its roots upwards.
        theory: the action of the last level.
        dim: the number of lattice dimensions.
        kappa_error: the error of that level's kappa_cr.
        ladder: its ladder, in a cascade.
    """
    root_shifts = [kappa_error]
    if ladder:
        ladders = ladder.ladders(len(levels) - 1)[::-1]
        root_shifts = [
            of_level.critical.error * of_level.kappa_magnification(doublings)
            for doublings, of_level in enumerate(ladders)
        ]
    root_conjugate = _root_conjugate(levels, theory, dim)
    for (entry, columns), root_shift in zip(levels, root_shifts, strict=True):
        if entry["n"] < MIN_CASCADES:
            continue
        observables = _observables_with_errors(entry, columns, level_shape(entry, dim))
        entry["kappa_cr_effect"] = {
            name: abs(response(observable, root_conjugate)) * root_shift
            for name, observable in observables.items()
        }
