"""What a cascade's observables may be off by, beyond their statistical errors.

The systematic error adds five parts in quadrature; docs/accuracy.md describes each.

    kappa_critical, ladder, root_size   act as an error in the roots' kappa. Its effect on an
                                        observable is their covariance with the roots' -dS/dkappa.
    drift                               is what the doublings are measured to be off by.
    unseen                              is the statistical error of root_size and of drift.
"""

import math
from collections.abc import Sequence

import numpy as np

from phi4rg.analysis.correlators import TwoPoint, has_correlator
from phi4rg.analysis.estimates import observables_from_series, series, spectra
from phi4rg.analysis.means import FEWEST_SAMPLES, Columns, Obs, estimate, mean_of, response
from phi4rg.analysis.model_errors import (
    DoublingConditions,
    ModelError,
    accumulated_errors,
    error_of_observable,
)
from phi4rg.lattice.conjugates import conjugate
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.geometry import level_shape
from phi4rg.lattice.spectra import octave_up_to
from phi4rg.lattice.theory import Action
from phi4rg.records import Estimate, LevelEntry
from phi4rg.rg.accuracy import Accuracy, Deviation
from phi4rg.rg.ladder import Ladder, distance_from_critical
from phi4rg.rg.universality import universality_class

# With fewer cascades, a covariance between two levels is too noisy for a systematic error.
MIN_CASCADES = 2 * FEWEST_SAMPLES

Levels = Sequence[tuple[LevelEntry, Columns]]


def kappa_unit_of_size(kappa_conjugate: np.ndarray, shape: Shape) -> float:
    """Return 1 / (L std(dS/dkappa)), the unit in which `Accuracy.root_shift` moves kappa."""
    spread = float(kappa_conjugate.std())
    return 1 / (min(shape) * spread) if spread else 0.0


def chi_drift(below: Columns, above: Columns, ratio: int, dim: int) -> Obs:
    """Return the relative departure of chi from critical scaling between two levels of a cascade.

    This is ratio^(2 Delta) <m^2>_above / <m^2>_below - 1. Each field is paired with its ancestor,
    so most of the noise cancels.

    Args:
        below: the measurements of the coarser level.
        above: those of the finer level, which may have fewer fields.
        ratio: the finer level's L divided by the coarser one's.
        dim: the number of lattice dimensions.
    """
    fine_m = np.asarray(above["m"], float)
    coarse_m = np.asarray(below["m"], float)[: len(fine_m)]
    rescaling = ratio ** (2 * universality_class(dim).field_dimension)
    return mean_of(fine_m**2) / mean_of(coarse_m**2) * rescaling - 1


def natural_chi_drift(below: LevelEntry, above: LevelEntry) -> float:
    """Return a bound on the `chi_drift` that exact ensembles have away from the critical point.

    There the field's normalization changes between levels, by less than kappa does.
    """
    return abs(below["kappa"] / above["kappa"] - 1)


def _recorded_estimates(entry: LevelEntry) -> dict[str, Estimate]:
    """Return a level's estimates of observables and spectra. Changing one changes the entry."""
    return entry["observables"] | entry.get("spectra", {})


def _observables_with_errors(entry: LevelEntry, columns: Columns, shape: Shape) -> dict[str, Obs]:
    """Return the observables and spectra for which a level has a statistical error."""
    observables = observables_from_series(series(columns), shape)
    if has_correlator(columns, shape):
        observables["mass"] = TwoPoint(columns, shape).recorded_mass(entry)
    observables |= spectra(columns, shape)
    recorded = _recorded_estimates(entry)
    return {name: x for name, x in observables.items() if recorded[name]["error"] is not None}


def _errors_of_doublings(
    levels: Levels, accuracy: Accuracy, ladder: Ladder
) -> dict[str, ModelError]:
    """Return the `accumulated_errors` at the last of these levels.

    The run measures the drift of its own chi too. Where that is the larger, it counts for chi and
    for the waves of the field that are too long for the trial lattice.
    """
    (root_entry, root_columns), *upscaled = levels
    entry, columns = levels[-1]
    doublings = [
        DoublingConditions(
            sweeps=level["trial_sweeps"],
            distance_from_critical=distance_from_critical(level["kappa"], ladder.kappa_critical),
        )
        for level, _ in reversed(upscaled)
    ]
    shape = level_shape(entry, ladder.dim)
    errors = accumulated_errors(accuracy, shape, doublings)

    drift = estimate(chi_drift(root_columns, columns, 2 ** len(upscaled), ladder.dim))
    departure = Deviation(drift["value"] or 0, drift["error"] or 0).beyond_doubt
    departure -= natural_chi_drift(root_entry, entry)
    untried_octaves = [f"G_{octave}" for octave in range(octave_up_to(accuracy.L, shape))]
    for name in ("chi", *untried_octaves):
        errors[name] = errors[name]._replace(drift=max(errors[name].drift, departure))
    return errors


def quote_systematics(
    levels: Levels, theory: Action, ladder: Ladder, accuracy: Accuracy, *, is_critical: bool
) -> None:
    """Write the systematic errors into the entries of a cascade's upscaled levels.

    Each estimate gets its `systematic`, and each level lists the parts under `systematics`. Levels
    of very few fields get none.

    Args:
        levels: the entry and the measurements of each level, from the roots upwards.
        theory: the action. Its kappa does not matter.
        ladder: the ladder that gave the levels their couplings.
        accuracy: that of the model.
        is_critical: whether the run asks for the critical point, whatever its kappa is. The error
            of kappa_cr then counts only at the roots. Otherwise the fields are meant to have the
            stated kappa, and the error grows with each doubling.
    """
    dim = ladder.dim
    root_entry, root_columns = levels[0]
    root_shape = level_shape(root_entry, dim)
    root_conjugate = conjugate(root_columns, theory.couplings, root_shape)

    for doublings, (entry, columns) in enumerate(levels[1:], start=1):
        if entry["n"] < MIN_CASCADES:
            continue
        shape = level_shape(entry, dim)
        model_errors = _errors_of_doublings(levels[: doublings + 1], accuracy, ladder)
        kappa_shifts = ladder.root_errors(entry["kappa"], doublings)
        if is_critical:
            kappa_shifts["kappa_critical"] = ladder.critical.error
        # An exact lattice of this level's size has corrections to scaling too, 2^doublings smaller.
        size_unit = kappa_unit_of_size(root_conjugate, root_shape) * (1 - 2.0**-doublings)
        kappa_shifts["root_size"] = accuracy.root_shift.resolved * size_unit

        recorded = _recorded_estimates(entry)
        entry["systematics"] = {}
        for name, observable in _observables_with_errors(entry, columns, shape).items():
            kappa_slope = abs(response(observable, root_conjugate))
            parts = {cause: kappa_slope * shift for cause, shift in kappa_shifts.items()}
            error = error_of_observable(name, observable, model_errors, columns, shape)
            unseen_root_size = kappa_slope * accuracy.root_shift.error * size_unit
            parts["unseen"] = math.hypot(error.unseen, unseen_root_size)
            parts["drift"] = float(error.drift)
            entry["systematics"][name] = parts
            recorded[name]["systematic"] = math.hypot(*parts.values())


def quote_effect_of_kappa_cr(levels: Levels, theory: Action, dim: int, kappa_error: float) -> None:
    """Write into each level of a critical run how much the error of kappa_cr is worth there.

    `levels` is one exact level, or a cascade from its roots upwards. `kappa_cr_effect` is the
    change of each observable when the level's kappa moves by that error. A cascade's long waves
    come from its roots, whose kappa would move by 2^(1/nu) times more for each doubling.
    """
    root_entry, root_columns = levels[0]
    root_conjugate = conjugate(root_columns, theory.couplings, level_shape(root_entry, dim))
    for doublings, (entry, columns) in enumerate(levels):
        if entry["n"] < MIN_CASCADES:
            continue
        root_shift = kappa_error * universality_class(dim).thermal_eigenvalue ** doublings
        observables = _observables_with_errors(entry, columns, level_shape(entry, dim))
        entry["kappa_cr_effect"] = {
            name: abs(response(observable, root_conjugate)) * root_shift
            for name, observable in observables.items()
        }
