"""Whether the Goldstone modes of several components have the power that the symmetry demands.

`lattice/vector_observables.py` states the Ward identity. It ties the longest waves across the
magnetization to the stiffness of the links, which a cascade takes from different levels.
"""

import math

import numpy as np

from phi4rg.analysis.checks.base import (
    Level,
    Outcome,
    check,
    excess_over,
    pulls_of,
    skipped,
    vanish,
)
from phi4rg.analysis.checks.budget import MAX_HARMLESS_RELATIVE_ERROR
from phi4rg.analysis.means import estimate, mean_of
from phi4rg.lattice.measure import squared_magnetization
from phi4rg.lattice.vector_observables import WARD_IDENTITY

# The power in a few modes is skewed, and so are the pulls of fewer fields than this.
MIN_FIELDS_FOR_GOLDSTONE_MODES = 32


def _tolerance(level: Level, name: str) -> float:
    """Return the relative error of an observable that a cascade has quoted, or that is harmless."""
    if not (level.upscaled or "systematics" in level.entry):
        return 0
    result = level.entry["observables"][name]
    return MAX_HARMLESS_RELATIVE_ERROR + (result.get("systematic") or 0) / (
        result["value"] or math.inf
    )


@check("Goldstone modes", at=lambda level: WARD_IDENTITY in level.columns)
def ward_identities_hold(level: Level) -> Outcome:
    """The Ward identity holds for the longest waves and, as h chi_transverse = <m>, at p = 0."""
    if level.n < MIN_FIELDS_FOR_GOLDSTONE_MODES:
        return skipped(f"it needs {MIN_FIELDS_FOR_GOLDSTONE_MODES} configurations")
    columns = level.columns
    m2 = squared_magnetization(columns).mean()
    relative = estimate(mean_of(columns[WARD_IDENTITY]) / m2)
    identities = {
        "the Ward identity of the longest waves": excess_over(_tolerance(level, "G_pmin"), relative)
    }
    if h := level.theory.couplings.get("h"):
        transverse = h * math.prod(level.shape) * np.asarray(columns["m2_transverse"], float)
        relative = estimate(mean_of(transverse - columns["m"]) / transverse.mean())
        identities["h chi_transverse - <m>"] = excess_over(
            _tolerance(level, "chi_transverse"), relative
        )

    if level.upscaled:
        fix = "the Goldstone modes are not in equilibrium: raise cascade.sweeps or cascade.root_L"
    else:
        fix = (
            "the Goldstone modes do not follow this action: check its couplings and thermalization"
        )
    # As for cluster updates, fewer degrees of freedom allow for the skew of squared amplitudes.
    return vanish(pulls_of(identities, level.n // 4), fix)
