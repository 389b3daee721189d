"""Whether a cascade's longest waves, which its sweeps do not reach, are right."""

import math
from typing import Any

import numpy as np

from phi4rg.analysis.checks.base import Level, Outcome, check, fails_if, pulls, skipped, vanish
from phi4rg.analysis.estimates import FEWEST, estimate, mean_of, series
from phi4rg.lattice.couplings import same
from phi4rg.lattice.ising import ISING
from phi4rg.lattice.measure import link_mean
from phi4rg.rg import SHIPPED_STATISTICS

_FEWEST_FOR_INVARIANTS = 200
_SCALING_SITES = 1024  # smaller lattices have corrections to scaling of their own
_NOT_CRITICAL = skipped("the run is not at the critical point")


def _is_critical(level: Level) -> bool:
    ladder = level.ladder if level.theory.even else None
    return ladder is not None and same(level.entry["kappa"], ladder["kappa_critical"]["value"])


@check("change under cluster updates", at=lambda level: level.upscaled)
def cluster_updates(level: Level) -> Outcome:
    """An exact update of every scale changes no mean."""
    if not (cluster := level.entry.get("cluster")):
        return skipped("it needs cascade.cluster_sweeps, such as 50")
    names = ("action_density", "abs_m", "chi", "G_pmin")
    results = {f"the change of {x} under cluster updates": cluster["change"][x] for x in names}
    fix = "long distances are not in equilibrium: raise cascade.root_L, and check the roots"
    # Squared amplitudes are skewed, which fattens the tails of a small sample's pull.
    return vanish(pulls(results, cluster["n"] // 2), fix)


def _tall(level: Level) -> list[Level]:
    return [x for x in level.levels[2:] if x.entry["n"] >= _FEWEST_FOR_INVARIANTS]


@check("Ising invariants", at=lambda x: x.inherits and x is (_tall(x) or x.levels)[-1])
def ising_invariants(level: Level) -> Outcome:
    """Well above its roots, a critical lattice has the universal U4 and xi / L."""
    if not _is_critical(level):
        return _NOT_CRITICAL
    if len(set(level.shape)) > 1:
        return skipped("they are known only for T = L")
    if not _tall(level):
        return skipped(f"it needs {_FEWEST_FOR_INVARIANTS} cascades of two doublings")
    results = {}
    for name in ("U4", "xi_over_L"):
        result = level.entry["observables"][name].copy()
        if result["value"] is not None:
            result["value"] -= getattr(ISING[len(level.shape)], name)
            results[f"the distance of {name} from the Ising value"] = result
    fix = "the error inherited from the roots shows at this precision: raise cascade.root_L"
    return vanish(pulls(results, level.entry["n"] // 4), fix)


@check("precision of the ladder", at=lambda level: level.inherits and level.is_root)
def ladder_precision(root: Level) -> Outcome:
    """The uncertainty of the roots' kappa does not outweigh the statistical error of chi."""
    chi = root.levels[-1].entry["observables"]["chi"]
    if not (root.ladder and chi["value"] and chi["error"] and root.entry["n"] >= 2 * FEWEST):
        return skipped(f"it needs {2 * FEWEST} roots, and an error for chi")
    m2, error = series(root.columns)["m2"], root.ladder["rungs"][0]["error"]
    links = 2 * len(root.shape) * math.prod(root.shape) * link_mean(root.columns, root.theory)
    shift = abs(np.cov(m2, links)[0, 1] / m2.mean()) * error
    return fails_if(
        shift > 2 * chi["error"] / chi["value"],
        f"the roots' kappa is uncertain by {error:.1e}, which moves chi by {shift:.1%}, well "
        f"beyond its quoted error; raise matching.n (to above {SHIPPED_STATISTICS} for a shipped "
        "theory)",
    )


@check("scaling of chi", at=lambda level: level.inherits and level.is_top)
def scaling(top: Level) -> Outcome:
    """chi has not drifted from critical scaling by more than its statistical error."""
    large = [level for level in top.levels if math.prod(level.shape) >= _SCALING_SITES]
    n, dim = top.entry["n"], len(top.shape)
    if not _is_critical(top):
        return _NOT_CRITICAL
    if len(large) < 2 or n < _FEWEST_FOR_INVARIANTS:
        return skipped(
            f"it needs {_FEWEST_FOR_INVARIANTS} cascades, and two levels of {_SCALING_SITES} sites"
        )
    first, last = (
        mean_of(series(x.columns)["m2"][:n]) * x.entry["L"] ** (dim - 2 + ISING[dim].eta)
        for x in (large[0], large[-1])
    )
    drift: Any = estimate(last / first - 1)
    chi: Any = top.entry["observables"]["chi"]
    return fails_if(
        abs(drift["value"]) > max(4 * drift["error"], 2 * chi["error"] / chi["value"]),
        f"chi has drifted {drift['value']:+.1%} from critical scaling since "
        f"L={large[0].entry['L']}, well beyond its quoted error; count that as a systematic "
        "error, or raise cascade.root_L",
    )
