"""Whether every scale between the roots' and the lattice spacing is as the quoted errors assume.

Exact sweeps would not change a right ensemble. The column `drift_G_j` holds the change of `G_j`
over the last three quarters of the sweeps. If that is larger than the model's accuracy explains,
the accuracy does not describe this run.
"""

import math

from phi4rg.analysis.checks.base import (
    Level,
    Outcome,
    check,
    excess_over,
    pulls_of,
    skipped,
    vanish,
)
from phi4rg.analysis.means import estimate, mean_of
from phi4rg.lattice.spectra import (
    SPECTRUM_KINDS,
    long_wave_octave_count,
    mean_over_octaves,
    octave_up_to,
)
from phi4rg.records import Estimate

# The relative change of an octave that may go unexplained without a warning.
TOLERATED_OCTAVE_CHANGE = 0.002
# Shorter waves than this relax in a sweep or two, and the identities test them.
SHORTEST_TESTED_WAVELENGTH = 16
# The power in an octave is skewed, and so are the pulls of fewer cascades than this.
MIN_CASCADES_FOR_SPECTRA = 16


def _relative_change(level: Level, kind: str, octave: int, *, with_lower: bool) -> Estimate:
    """Estimate the change of one octave, or of it and all the lower ones together."""
    columns = level.columns
    if with_lower:
        change = mean_over_octaves(columns, f"drift_{kind}", level.shape, octave + 1)
        power = mean_over_octaves(columns, kind, level.shape, octave + 1)
    else:
        change = columns[f"drift_{kind}_{octave}"]
        power = columns[f"{kind}_{octave}"]
    return estimate(mean_of(change) / float(power.mean()))


def _explained_change(level: Level, kind: str, octave: int) -> float:
    """Return how much of that change the accuracy allows for."""
    name = f"{kind}_{octave}"
    accuracy = level.accuracy
    if accuracy is None or level.ladder is None or name not in level.entry.get("systematics", {}):
        return 0.0
    sweeps = level.entry["trial_sweeps"]
    wavelength = level.size / 2**octave
    distance = level.distance_from_critical
    early = accuracy.deviation_of_waves(kind, wavelength, sweeps / 4, distance)
    late = accuracy.deviation_of_waves(kind, wavelength, sweeps, distance)
    # What the level has inherited relaxes too, and its quoted error includes that.
    parts = level.entry["systematics"][name]
    quoted = math.hypot(parts["drift"], parts["unseen"])
    return abs(late.value - early.value) + quoted / (level.entry["spectra"][name]["value"] or 1)


@check("stationary spectra", at=lambda level: level.upscaled and level.inherits_long_waves)
def spectra_are_stationary(level: Level) -> Outcome:
    """The later sweeps change neither G nor E by more than the model's accuracy explains."""
    was_measured = level.entry["sweeps"] and "drift_G_0" in level.columns
    if not was_measured or level.n < MIN_CASCADES_FOR_SPECTRA:
        return skipped(f"it needs the spectra of {MIN_CASCADES_FOR_SPECTRA} rethermalized cascades")

    # The octaves of long waves have too few modes, so the last of them stands for all.
    last_long_octave = long_wave_octave_count(level.shape) - 1
    last_octave = max(last_long_octave, octave_up_to(SHORTEST_TESTED_WAVELENGTH, level.shape))
    excesses = {}
    for kind in SPECTRUM_KINDS:
        for octave in range(last_long_octave, last_octave + 1):
            with_lower = octave == last_long_octave and octave > 0
            place = f"{kind}_0 to {kind}_{octave}" if with_lower else f"{kind}_{octave}"
            change = _relative_change(level, kind, octave, with_lower=with_lower)
            allowed = TOLERATED_OCTAVE_CHANGE + _explained_change(level, kind, octave)
            label = f"the unexplained change of the spectrum {place} during the sweeps"
            excesses[label] = excess_over(allowed, change)
    fix = "these waves are still relaxing: raise cascade.sweeps, or use a calibrated model"
    return vanish(pulls_of(excesses, level.n), fix)
