"""Which observables describe an ensemble, and so are shown in its reports and figures.

chi, U4 and xi are built from <m^2> with nothing subtracted. Where m has a large mean they only
repeat that mean, and where it is held fixed they mean nothing.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from phi4rg.analysis.correlators import BROKEN_PHASE_U4
from phi4rg.lattice.couplings import MAGNETIZATION, POTENTIAL, components_in

# A report takes the symmetry as broken if U4 is above `BROKEN_PHASE_U4` by this many errors.
_BROKEN_PHASE_PULL = 2
# Up to this many components, the critical U4 lies well below `BROKEN_PHASE_U4`.
_MOST_COMPONENTS_OF_ONE_LIMIT = 4


class Regime(NamedTuple):
    """The observables to show. Any that a level lacks is left out.

    Attributes:
        brief: those of the short report, which gives the last level alone.
        main: those of the table of all levels.
        long_distance: those of a sweep's table, and of the test by cluster updates.
        against_size: the two that a cascade's figure shows at every level.
        curves: those that a sweep's figure shows against its coupling.
    """

    brief: tuple[str, ...]
    main: tuple[str, ...]
    long_distance: tuple[str, ...]
    against_size: tuple[str, ...]
    curves: tuple[str, ...]


_LOCAL = ("action_density", "phi2")
_CONNECTED = ("chi_connected", "chi_transverse", "xi_connected")
_MASSES = ("mass", "mass_longitudinal", "mass_transverse")

SYMMETRIC = Regime(
    brief=(*_LOCAL, "abs_m", "chi", "U4", "xi_over_L", "specific_heat", "mass"),
    main=(*_LOCAL, "chi", "U4", "xi_over_L"),
    long_distance=("chi", "U4", "xi_over_L"),
    against_size=("U4", "xi_over_L"),
    curves=("U4", "xi_over_L", "chi", "abs_m", "phi2", "action_density"),
)
BROKEN = Regime(
    brief=(*_LOCAL, "abs_m", *_CONNECTED, "U4", "specific_heat", "mass"),
    main=(*_LOCAL, "abs_m", *_CONNECTED),
    long_distance=("abs_m", *_CONNECTED),
    against_size=("abs_m", "chi_connected"),
    curves=("abs_m", *_CONNECTED, "U4", "phi2", "action_density"),
)
IN_A_FIELD = Regime(
    brief=(*_LOCAL, "m", *_CONNECTED, "specific_heat", *_MASSES),
    main=(*_LOCAL, "m", *_CONNECTED),
    long_distance=("m", *_CONNECTED),
    against_size=("m", "chi_connected"),
    curves=("m", *_CONNECTED, "specific_heat", "phi2", "action_density"),
)
FIXED_MAGNETIZATION = Regime(
    brief=(*_LOCAL, "chemical_potential", "G_pmin", "specific_heat"),
    main=(*_LOCAL, "chemical_potential", "G_pmin"),
    long_distance=("chemical_potential", "G_pmin", "action_density"),
    against_size=("chemical_potential", "G_pmin"),
    curves=("chemical_potential", "G_pmin", "specific_heat", "phi2", "phi4", "action_density"),
)


def _smallest_broken_u4(summary: Mapping[str, Any]) -> float:
    """Return the U4 above which the symmetry is taken to be broken. It tends to 2/3 there."""
    components = components_in(summary)
    if components > 1 and summary.get("dim") == 2:
        return math.inf  # a continuous symmetry cannot break
    # In every phase, 2/3 - U4 falls as 1 / N.
    return 2 / 3 - (2 / 3 - BROKEN_PHASE_U4) * min(1, _MOST_COMPONENTS_OF_ONE_LIMIT / components)


def _is_broken(level: Mapping[str, Any], smallest_u4: float) -> bool:
    u4 = level["observables"].get("U4", {})
    if u4.get("error") is None or "chi_connected" not in level["observables"]:
        return False
    return u4["value"] - _BROKEN_PHASE_PULL * u4["error"] > smallest_u4


def regime_of(summary: Mapping[str, Any]) -> Regime:
    """Return the regime of a run's last level, or of all the points of a sweep together.

    Only the entry `levels` is needed. A summary of an older release, which has no connected
    observables, is shown as it was.
    """
    levels = summary["levels"] if "sweep" in summary else summary["levels"][-1:]
    if any(MAGNETIZATION in level for level in levels):
        return FIXED_MAGNETIZATION
    has_odd_potential = not (summary.get(POTENTIAL) or {}).get("even", True)
    has_field = has_odd_potential or any(level.get("h") for level in levels)
    if has_field and all("chi_connected" in level["observables"] for level in levels):
        return IN_A_FIELD
    smallest_u4 = _smallest_broken_u4(summary)
    return BROKEN if all(_is_broken(level, smallest_u4) for level in levels) else SYMMETRIC
