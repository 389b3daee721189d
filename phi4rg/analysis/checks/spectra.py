"""Whether every scale between the roots' and the lattice spacing is in equilibrium."""

import math

from phi4rg.analysis.checks.base import Level, Outcome, check, pulls, skipped, vanish
from phi4rg.analysis.means import estimate
from phi4rg.analysis.octaves import slow_octaves, unrelaxed
from phi4rg.lattice.spectra import SPECTRUM_KINDS, long_wave_octave_count

_TOLERATED = 0.002  # of each doubling; the `systematic` quotes less than that too
_FEWEST = 16  # powers are skewed, and so are the pulls of fewer


@check("stationary spectra", at=lambda level: level.upscaled and level.inherits)
def stationary(level: Level) -> Outcome:
    """The later sweeps change neither G nor E in any octave."""
    left, n = unrelaxed(level.columns, level.shape, level.entry["sweeps"]), level.entry["n"]
    if not left or n < _FEWEST:
        return skipped(f"it needs the spectra of {_FEWEST} rethermalized cascades")
    first, excess = long_wave_octave_count(level.shape) - 1, {}
    for kind, j in (
        (k, j) for k in SPECTRUM_KINDS for j in range(first, slow_octaves(level.shape))
    ):
        found, where = estimate(left[f"{kind}_{j}"]), f"up to {j}" if j == first > 0 else j
        value = found["value"] or 0
        found["value"] = math.copysign(max(0, abs(value) - _TOLERATED), value)
        excess[f"the error beyond {_TOLERATED:.1%} of {kind} in octave {where}"] = found
    fix = "these waves are still relaxing: raise cascade.sweeps, or use a calibrated model"
    return vanish(pulls(excess, n), fix)
