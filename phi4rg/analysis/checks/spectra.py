"""Whether every scale between the roots' and the lattice spacing is in equilibrium."""

import math

from phi4rg.analysis.checks.base import Level, Outcome, check, pulls_of, skipped, vanish
from phi4rg.analysis.means import Obs, estimate
from phi4rg.analysis.octaves import remaining_octave_errors, slow_octave_count
from phi4rg.lattice.spectra import SPECTRUM_KINDS, long_wave_octave_count
from phi4rg.records import Estimate

# The relative error that one doubling may leave in an octave without a warning. The `systematic`
# quotes a smaller error too.
TOLERATED_OCTAVE_ERROR = 0.002
# The power in an octave is skewed, and so are the pulls of fewer cascades than this.
MIN_CASCADES_FOR_SPECTRA = 16


def _excess_over_tolerance(error: Obs) -> Estimate:
    """Estimate an octave's error, and move its value towards zero by what is tolerated."""
    result = estimate(error)
    value = result["value"] or 0
    result["value"] = math.copysign(max(0, abs(value) - TOLERATED_OCTAVE_ERROR), value)
    return result


@check("stationary spectra", at=lambda level: level.upscaled and level.inherits_long_waves)
def spectra_are_stationary(level: Level) -> Outcome:
    """The later sweeps change neither G nor E in any of the slow octaves."""
    errors = remaining_octave_errors(level.columns, level.shape, level.entry["sweeps"])
    if not errors or level.n < MIN_CASCADES_FOR_SPECTRA:
        return skipped(f"it needs the spectra of {MIN_CASCADES_FOR_SPECTRA} rethermalized cascades")

    # The octaves of long waves share one estimate, so the last of them stands for all.
    last_long_octave = long_wave_octave_count(level.shape) - 1
    excesses = {}
    for kind in SPECTRUM_KINDS:
        for octave in range(last_long_octave, slow_octave_count(level.shape)):
            stands_for_several = octave == last_long_octave and octave > 0
            place = f"octave up to {octave}" if stands_for_several else f"octave {octave}"
            label = f"the error beyond {TOLERATED_OCTAVE_ERROR:.1%} of {kind} in {place}"
            excesses[label] = _excess_over_tolerance(errors[f"{kind}_{octave}"])
    fix = "these waves are still relaxing: raise cascade.sweeps, or use a calibrated model"
    return vanish(pulls_of(excesses, level.n), fix)
