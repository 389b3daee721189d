"""A level's spectra by octave of momentum, and the error that its sweeps have left in them.

Exact sweeps would not change a right ensemble. So what the later sweeps still change tells how
wrong the fields are, without any reference. The column `drift_G_j` holds that change of `G_j`,
over the last three quarters of the sweeps.
"""

import numpy as np

from phi4rg.analysis.means import Columns, Obs, mean_of
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.spectra import (
    SPECTRUM_KINDS,
    long_wave_octave_count,
    mean_over_octaves,
    octave_count,
    spectrum_names,
)
from phi4rg.samplers.trajectory import split_into_legs

# The error of long waves falls as (sweeps + RELAXATION_DELAY)^-RELAXATION_EXPONENT. The measurement
# is under "Systematic errors" in docs/accuracy.md.
RELAXATION_DELAY = 2.0
RELAXATION_EXPONENT = 0.9
# The highest octaves hold waves shorter than 8 sites, which relax faster than that law. They keep
# only this fraction of the error that it predicts.
FAST_OCTAVE_COUNT = 3
FAST_OCTAVE_ERROR_FRACTION = 0.25


def spectra(columns: Columns, shape: Shape) -> dict[str, Obs]:
    """Return G and E in each octave by name, or nothing if the run did not measure them."""
    return {name: mean_of(columns[name]) for name in spectrum_names(shape) if name in columns}


def slow_octave_count(shape: Shape) -> int:
    """Return how many of the lowest octaves a few sweeps do not repair."""
    return max(1, octave_count(shape) - FAST_OCTAVE_COUNT)


def surviving_error_fraction(sweeps: int, earlier_sweeps: int) -> float:
    """Return the error of long waves after `sweeps`, divided by that after `earlier_sweeps`."""
    ratio = (earlier_sweeps + RELAXATION_DELAY) / (sweeps + RELAXATION_DELAY)
    return ratio**RELAXATION_EXPONENT


def _octave_series(columns: Columns, prefix: str, octave: int, shape: Shape) -> np.ndarray:
    """Return the column `{prefix}_{octave}`, or for long waves the mean over all their octaves.

    The octaves of long waves share one estimate, because each alone has too few modes.
    """
    long_wave_octaves = long_wave_octave_count(shape)
    if octave < long_wave_octaves:
        return mean_over_octaves(columns, prefix, shape, long_wave_octaves)
    return columns[f"{prefix}_{octave}"]


def remaining_octave_errors(columns: Columns, shape: Shape, sweeps: int) -> dict[str, Obs]:
    """Estimate the relative error that one doubling and its sweeps have left in each octave.

    Args:
        columns: the level's measurements, with the spectra and their drifts.
        shape: that of the level's lattice.
        sweeps: the number of sweeps that rethermalized it.

    Returns:
        A `pyerrors.Obs` for each of `G_0`, ..., `E_0`, ...; nothing if no drift was measured.
    """
    if not sweeps or "drift_G_0" not in columns:
        return {}
    # The drift is the final error minus the earlier one, and the law gives the ratio of the two.
    sweeps_before_drift = split_into_legs(sweeps)[0]
    error_per_drift = 1 / (1 - 1 / surviving_error_fraction(sweeps, sweeps_before_drift))

    errors = {}
    for kind in SPECTRUM_KINDS:
        for octave in range(octave_count(shape)):
            drift = _octave_series(columns, f"drift_{kind}", octave, shape)
            power = float(_octave_series(columns, kind, octave, shape).mean())
            factor = error_per_drift
            if octave >= slow_octave_count(shape):
                factor *= FAST_OCTAVE_ERROR_FRACTION
            # Each level's sweeps have their own noise, and so their own ensemble name.
            errors[f"{kind}_{octave}"] = mean_of(drift, f"L{shape[0]}") * (factor / power)
    return errors
