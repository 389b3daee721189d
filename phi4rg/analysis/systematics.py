"""What a cascade's observables may be off by, beyond their statistical errors.

The systematic error adds five parts in quadrature; docs/accuracy.md describes each.

    kappa_critical, ladder, root_size   act as an error in the roots' kappa. Its effect on an
                                        observable is their covariance with the roots' -dS/dkappa.
    drift                               is measured in pairs of a field and its ancestor.
    unseen                              is what exact ensembles reveal although no drift shows it.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from phi4rg.analysis.correlators import TwoPoint, has_correlator
from phi4rg.analysis.estimates import observables_from_series, series
from phi4rg.analysis.means import FEWEST_SAMPLES, Columns, Obs, estimate, mean_of
from phi4rg.analysis.octaves import remaining_octave_errors, spectra, surviving_error_fraction
from phi4rg.lattice.conjugates import conjugate
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.geometry import level_shape
from phi4rg.lattice.measure import user_observable_names
from phi4rg.lattice.spectra import long_wave_octave_count, spectrum_names
from phi4rg.lattice.theory import Action
from phi4rg.records import Estimate, LevelEntry
from phi4rg.rg.ladder import Ladder
from phi4rg.rg.universality import universality_class
from phi4rg.samplers.trajectory import split_into_legs

# With fewer cascades, a covariance between two levels is too noisy for a systematic error.
MIN_CASCADES = 2 * FEWEST_SAMPLES

# Roots of side L act as if their kappa were off by ROOT_SIZE_SHIFT / (L std(dS/dkappa)). The value
# is fitted to the table under "Root size" in docs/accuracy.md.
ROOT_SIZE_SHIFT = 0.25

# The observables that the longest waves dominate, each with the size of the power of their
# amplitude that it scales as. The mass goes as chi^(-1/2), and g_R is counted as chi.
LONG_WAVE_POWERS = {
    "m": 1,
    "abs_m": 1,
    "m2": 2,
    "m4": 4,
    "chi": 2,
    "G_pmin": 2,
    "U4": 0,
    "xi_over_L": 0,
    "mass": 1,
    "g_R": 2,
}

# What the default 2D cascade is off by against exact fields, although its sweeps show no change.
UNSEEN_ACTION_DENSITY_ERROR = 3e-4  # absolute
UNSEEN_OCTAVE_ERROR = 1e-3  # relative, in each octave of G and E
UNSEEN_LONG_WAVE_ERROR = 3e-3  # relative and for each doubling, in the long waves of E
UNSEEN_REFERENCE_SWEEPS = 8  # the number of sweeps with which those three were measured


def response(observable: Obs, conjugate: np.ndarray) -> float:
    """Return the covariance of an observable with a series X.

    If X = -dS/dg, this is the derivative of the observable by the coupling g.

    Args:
        observable: a `pyerrors.Obs` of one ensemble of n fields.
        conjugate: X on those fields or on their ancestors. Entries after the first n are ignored.
    """
    (fluctuations,) = observable.deltas.values()
    paired = conjugate[: len(fluctuations)]
    return float(np.mean(fluctuations * (paired - paired.mean())))


def finite_size_shift(kappa_conjugate: np.ndarray, shape: Shape) -> float:
    """Return the change of kappa that is worth as much as a lattice's corrections to scaling."""
    spread = float(kappa_conjugate.std())
    return ROOT_SIZE_SHIFT / min(shape) / spread if spread else 0.0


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


def _magnitude_above_noise(quantity: Obs) -> float:
    """Return sqrt(value^2 - error^2), or 0 if the quantity is within one error of zero."""
    result = estimate(quantity)
    value = result["value"] or 0
    error = result["error"] or 0
    return math.sqrt(max(0, value**2 - error**2))


def _regression_slope(observable: Obs, column: np.ndarray) -> float:
    """Return how far an observable moves when the mean of a column moves by 1."""
    column = np.asarray(column, float)
    variance = column.var()
    return response(observable, column) / variance if variance else 0.0


def _remaining_action_drift(entry: LevelEntry, columns: Columns) -> float:
    """Return how far the action density would still move in infinitely many sweeps.

    The error of a local mean falls as 1 / sweeps, and the last quarter of them shows its slope.
    """
    last_sweeps = split_into_legs(entry["sweeps"])[-1]
    last_drift = _magnitude_above_noise(mean_of(columns["drift_action_density"]))
    return last_drift * max(1, entry["sweeps"] / last_sweeps - 1)


def _drift_errors(
    entry: LevelEntry,
    columns: Columns,
    observables: Mapping[str, Obs],
    chi_error: float,
    octave_errors: Mapping[str, Obs],
) -> dict[str, float]:
    """Return the part `drift` of each observable's systematic error.

    Args:
        entry: the level's summary.
        columns: its measurements.
        observables: its observables and spectra.
        chi_error: the relative error of chi, which stands for that of the longest waves.
        octave_errors: the relative error in each octave, from all the doublings so far.
    """
    action_drift = _remaining_action_drift(entry, columns)
    m2 = np.asarray(columns["m"], float) ** 2
    user_names = user_observable_names(observables)

    errors = {}
    for name, observable in observables.items():
        if name in LONG_WAVE_POWERS:
            error = LONG_WAVE_POWERS[name] / 2 * chi_error * observable.value
        elif name in octave_errors:
            error = _magnitude_above_noise(octave_errors[name]) * observable.value
        elif name == "specific_heat":  # it is E at zero momentum
            error = _magnitude_above_noise(octave_errors.get("E_0", 0)) * observable.value
        else:
            error = _regression_slope(observable, columns["action_density"]) * action_drift
        if name in user_names:
            # A user's observable may follow the longest waves too, as far as it moves with m^2.
            long_wave_error = _regression_slope(observable, m2) * chi_error * m2.mean()
            error = math.hypot(error, long_wave_error)
        errors[name] = abs(float(error))
    return errors


def _unseen_error(
    name: str, observable: Obs, columns: Columns, shape: Shape, doublings: int
) -> float:
    """Return the error that no drift shows, as it is after `UNSEEN_REFERENCE_SWEEPS` sweeps."""
    long_waves_of_E = [f"E_{octave}" for octave in range(long_wave_octave_count(shape))]
    if name in long_waves_of_E or name == "specific_heat":
        return float(observable.value * (UNSEEN_LONG_WAVE_ERROR * doublings))
    if name in spectrum_names(shape):
        return float(observable.value * UNSEEN_OCTAVE_ERROR)
    if name in LONG_WAVE_POWERS:
        return 0.0  # `chi_drift` sees all of their error
    slope = _regression_slope(observable, columns["action_density"])
    return float(abs(slope) * UNSEEN_ACTION_DENSITY_ERROR)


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


def quote_systematics(
    levels: Sequence[tuple[LevelEntry, Columns]], theory: Action, ladder: Ladder
) -> None:
    """Write the systematic errors into the entries of a cascade's upscaled levels.

    Each estimate gets its `systematic`, and each level lists the parts under `systematics`. Raw
    proposals, levels of very few fields and cascades in four dimensions get none.

    Args:
        levels: the entry and the measurements of each level, from the roots upwards.
        theory: the action. Its kappa does not matter.
        ladder: the ladder that gave the levels their couplings.
    """
    dim = ladder.dim
    if not universality_class(dim).below_upper_critical_dimension:
        return
    root_entry, root_columns = levels[0]
    root_shape = level_shape(root_entry, dim)
    root_conjugate = conjugate(root_columns, theory.couplings, root_shape)
    root_size_shift = finite_size_shift(root_conjugate, root_shape)

    octave_errors: dict[str, Obs] = {}
    for doublings, (entry, columns) in enumerate(levels[1:], start=1):
        if not entry["sweeps"] or entry["n"] < MIN_CASCADES:
            continue
        shape = level_shape(entry, dim)
        observables = _observables_with_errors(entry, columns, shape)

        kappa_shifts = ladder.root_errors(entry["kappa"], doublings)
        # An exact lattice of this level's size has corrections to scaling too, 2^doublings smaller.
        kappa_shifts["root_size"] = root_size_shift * (1 - 2.0**-doublings)

        # A level inherits the errors of the octaves below it, and its doubling adds to them.
        added_errors = remaining_octave_errors(columns, shape, entry["sweeps"])
        octave_errors = {name: octave_errors.get(name, 0) + x for name, x in added_errors.items()}
        departure = _magnitude_above_noise(chi_drift(root_columns, columns, 2**doublings, dim))
        chi_error = max(
            departure - natural_chi_drift(root_entry, entry),
            _magnitude_above_noise(octave_errors.get("G_0", 0)),
        )
        drift_errors = _drift_errors(entry, columns, observables, chi_error, octave_errors)
        unseen_scale = surviving_error_fraction(entry["sweeps"], UNSEEN_REFERENCE_SWEEPS)

        recorded = _recorded_estimates(entry)
        entry["systematics"] = {}
        for name, observable in observables.items():
            kappa_slope = abs(response(observable, root_conjugate))
            parts = {cause: kappa_slope * shift for cause, shift in kappa_shifts.items()}
            unseen = _unseen_error(name, observable, columns, shape, doublings)
            parts["unseen"] = unseen_scale * unseen
            parts["drift"] = drift_errors[name]
            entry["systematics"][name] = parts
            recorded[name]["systematic"] = math.hypot(*parts.values())
