"""Whether a cascade's longest waves, which its sweeps do not reach, are right."""

import math
from typing import Any

from phi4rg.analysis.checks.base import (
    Level,
    Outcome,
    check,
    failed,
    fails_if,
    pulls,
    skipped,
    vanish,
)
from phi4rg.analysis.estimates import moments, series
from phi4rg.analysis.means import FEWEST, estimate, mean_of
from phi4rg.analysis.systematics import (
    FEWEST_PAIRS,
    chi_drift,
    finite_size_shift,
    links,
    natural_drift,
    response,
)
from phi4rg.analysis.tables import with_error
from phi4rg.lattice.ising import ISING
from phi4rg.records import Estimate
from phi4rg.rg import SHIPPED_STATISTICS

_FEWEST_FOR_INVARIANTS, _FEWEST_FOR_SCALING = 200, 32
_SMALLEST_ROOT = 8
_SCALING_SITES = 1024  # smaller lattices have corrections to scaling of their own
_LINEAR = 0.2  # how far a first derivative in kappa holds, in units of what reweighting reaches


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
    return [x for x in level.levels[1:] if x.entry["n"] >= _FEWEST_FOR_INVARIANTS]


@check("Ising invariants", at=lambda x: x.inherits and x is (_tall(x) or x.levels)[-1])
def ising_invariants(level: Level) -> Outcome:
    """Reweighted to the critical point, a lattice has the universal U4 and xi / L."""
    if len(set(level.shape)) > 1 or not level.theory.even:
        return skipped("they are known only for T = L, without h")
    if not (level.ladder and _tall(level)):
        return skipped(f"it needs {_FEWEST_FOR_INVARIANTS} cascades")
    dim, conjugate = len(level.shape), links(level.columns, level.theory, level.shape)
    distance = (level.ladder["kappa_critical"]["value"] or 0) - level.entry["kappa"]
    if abs(distance) * conjugate.std() > _LINEAR:
        return skipped("this level is too far from the critical point to be reweighted there")
    means, results = moments(series(level.columns), level.shape), {}
    # Sweeps repair about half of the roots' corrections to scaling, so an exact lattice has twice.
    own_size = 2 * finite_size_shift(conjugate, level.shape)
    for name in ("U4", "xi_over_L"):
        if (x := level.entry["observables"][name])["value"] is not None and x["error"]:
            slope = response(means[name], conjugate)
            results[f"the distance of {name} from the Ising value"] = Estimate(
                value=x["value"] + slope * distance - getattr(ISING[dim], name),
                error=math.hypot(x["error"], slope * own_size),
                tau_int=x.get("tau_int", 0.5),
            )
    fix = "the error inherited from the roots shows at this precision: raise cascade.root_L"
    return vanish(pulls(results, level.entry["n"] // 4), fix)


@check("size of the roots", at=lambda level: level.inherits and not level.is_root)
def root_size(level: Level) -> Outcome:
    """What is inherited from the roots' finite size does not outweigh the statistical errors."""
    root = level.levels[0]
    if min(root.shape) < _SMALLEST_ROOT and level.is_top:
        return failed(
            f"roots with a side of {min(root.shape)} are far from scaling (their U4 is "
            f"{with_error(root.entry['observables']['U4'])}), and no systematic error holds for "
            f"them; raise cascade.root_L, to a side of {_SMALLEST_ROOT} or more"
        )
    if not (parts := level.entry.get("systematics")):
        return skipped(f"it needs {FEWEST_PAIRS} rethermalized cascades")
    errors = {name: x["error"] for name, x in level.entry["observables"].items() if name in parts}
    worst = max((parts[k]["root_size"] / x for k, x in errors.items() if x), default=0)
    return fails_if(
        worst > 2,
        f"roots of L={root.entry['L']} leave an error of about {worst:.0f} times the "
        "statistical one; raise cascade.root_L",
    )


@check("precision of the ladder", at=lambda level: level.inherits and level.is_root)
def ladder_precision(root: Level) -> Outcome:
    """The uncertainty of the roots' kappa does not outweigh the statistical error of chi."""
    chi = root.levels[-1].entry["observables"]["chi"]
    if not (root.ladder and chi["value"] and chi["error"] and root.entry["n"] >= 2 * FEWEST):
        return skipped(f"it needs {2 * FEWEST} roots, and an error for chi")
    m2, error = series(root.columns)["m2"], root.ladder["rungs"][0]["error"]
    conjugate = links(root.columns, root.theory, root.shape)
    shift = abs(response(mean_of(m2), conjugate) / m2.mean()) * error
    return fails_if(
        shift > 2 * chi["error"] / chi["value"],
        f"the roots' kappa is uncertain by {error:.1e}, which moves chi by {shift:.1%}, well "
        f"beyond its quoted error; raise matching.n (to above {SHIPPED_STATISTICS} for a shipped "
        "theory)",
    )


@check("scaling of chi", at=lambda level: level.inherits and not level.is_root)
def scaling(level: Level) -> Outcome:
    """chi has not drifted from critical scaling by more than its statistical error."""
    first = next((x for x in level.levels if math.prod(x.shape) >= _SCALING_SITES), level)
    if first.entry["L"] >= level.entry["L"] or level.entry["n"] < _FEWEST_FOR_SCALING:
        return skipped(
            f"it needs {_FEWEST_FOR_SCALING} cascades, and a level of {_SCALING_SITES} sites below"
        )
    ratio = level.entry["L"] // first.entry["L"]
    drift: Any = estimate(chi_drift(first.columns, level.columns, ratio, len(level.shape)))
    chi: Any = level.entry["observables"]["chi"]
    natural = natural_drift(first.entry, level.entry)
    return fails_if(
        abs(drift["value"]) - natural > max(4 * drift["error"], 2 * chi["error"] / chi["value"]),
        f"chi has drifted {drift['value']:+.1%} from critical scaling since "
        f"L={first.entry['L']}, well beyond its statistical error; quote its systematic too, or "
        "raise cascade.root_L",
    )


def dominant_systematic(top: Level) -> list[str]:
    """A note where more configurations would gain nothing."""
    chi = top.entry["observables"]["chi"]
    if not ((parts := top.entry.get("systematics", {}).get("chi")) and chi["error"]):
        return []
    return [
        f"At L={top.entry['L']} the systematic error of chi exceeds the statistical one, mostly "
        f"through {max(parts, key=lambda name: parts[name])}: a larger n would gain little."
    ] * ((chi.get("systematic") or 0) > chi["error"])
