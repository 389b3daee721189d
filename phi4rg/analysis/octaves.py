"""A level's spectra, and the error that its sweeps have left in them.

Exact sweeps would not change a right ensemble. So what the later sweeps still change tells how
wrong the fields are, without any reference.
"""

from typing import Any

from phi4rg.analysis.means import Columns, mean_of
from phi4rg.lattice.geometry import Shape
from phi4rg.lattice.spectra import (
    SPECTRUM_KINDS,
    long_wave_octave_count,
    mean_over_octaves,
    octave_count,
    spectrum_names,
)
from phi4rg.samplers.trajectory import split_into_legs

# The error of long waves falls as (sweeps + _DELAY)^-_POWER; docs/accuracy.md has the measurement.
_DELAY, _POWER = 2.0, 0.9
# The last octaves hold waves of under 8 sites, which keep far less of theirs.
_FAST_OCTAVES, _FAST_SHARE = 3, 0.25


def spectra(columns: Columns, shape: Shape) -> dict[str, Any]:
    """G and E in each octave, as `pyerrors.Obs`; none for a run that did not measure them."""
    return {x: mean_of(columns[x]) for x in spectrum_names(shape) if x in columns}


def slow_octaves(shape: Shape) -> int:
    """How many octaves a few sweeps do not repair."""
    return max(1, octave_count(shape) - _FAST_OCTAVES)


def remaining(sweeps: int, before: int) -> float:
    """The error of long waves after these sweeps, over that after the first `before`."""
    return ((before + _DELAY) / (sweeps + _DELAY)) ** _POWER


def unrelaxed(columns: Columns, shape: Shape, sweeps: int) -> dict[str, Any]:
    """The relative error that this doubling has left in each octave, as `pyerrors.Obs`.

    The octaves of long waves share one estimate: each alone has too few modes.
    """
    if not (sweeps and "drift_G_0" in columns):
        return {}
    left = 1 / (1 - 1 / remaining(sweeps, split_into_legs(sweeps)[0]))
    found, longest = {}, long_wave_octave_count(shape)
    for kind, j in ((kind, j) for kind in SPECTRUM_KINDS for j in range(octave_count(shape))):
        change, value = (
            mean_over_octaves(columns, name, shape, longest)
            if j < longest
            else columns[f"{name}_{j}"]
            for name in (f"drift_{kind}", kind)
        )
        share = left * (1 if j < slow_octaves(shape) else _FAST_SHARE)
        found[f"{kind}_{j}"] = mean_of(change, f"L{shape[0]}") * (share / float(value.mean()))
    return found
