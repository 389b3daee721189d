"""Whether a cascade's longest waves, which its sweeps do not reach, are right."""

import math
from typing import Any

from phi4rg.analysis.checks.base import (
    Level,
    Outcome,
    check,
    failed,
    fails_if,
    pulls_of,
    skipped,
    vanish,
)
from phi4rg.analysis.estimates import observables_from_series, series
from phi4rg.analysis.means import UNCORRELATED_TAU_INT, estimate, mean_of
from phi4rg.analysis.systematics import (
    MIN_CASCADES,
    chi_drift,
    finite_size_shift,
    natural_chi_drift,
    response,
)
from phi4rg.analysis.tables import with_error
from phi4rg.records import Estimate
from phi4rg.rg import SHIPPED_STATISTICS

# The observables that are compared before and after cluster updates.
CLUSTER_TESTED_OBSERVABLES = ("action_density", "abs_m", "chi", "G_pmin")
# The fewest cascades with which U4 and xi / L, and the scaling of chi, are tested.
MIN_CASCADES_FOR_INVARIANTS = 200
MIN_CASCADES_FOR_SCALING = 32
# The smallest side of the roots for which their systematic error was measured (docs/accuracy.md).
MIN_ROOT_SIDE = 8
# Lattices with fewer sites have corrections to scaling of their own, and are no standard for chi.
MIN_SITES_FOR_SCALING = 1024
# A first derivative in kappa is trusted up to a step that gives log w this standard deviation.
MAX_LINEAR_LOG_WEIGHT_SPREAD = 0.2
# A systematic error gives a warning once it is this many times the statistical one.
MAX_SYSTEMATIC_OVER_STATISTICAL = 2
# A drift of chi counts as real once it is this many of its own errors.
SIGNIFICANT_DRIFT_PULL = 4


@check("change under cluster updates", at=lambda level: level.upscaled)
def unchanged_by_cluster_updates(level: Level) -> Outcome:
    """An exact update of every scale changes no mean."""
    cluster = level.entry.get("cluster")
    if not cluster:
        return skipped("it needs cascade.cluster_sweeps, such as 50")
    changes = {
        f"the change of {name} under cluster updates": cluster["change"][name]
        for name in CLUSTER_TESTED_OBSERVABLES
    }
    # Squared amplitudes are skewed, which fattens the tails of a small sample's pull.
    effective_n = cluster["n"] // 2
    fix = "long distances are not in equilibrium: raise cascade.root_L, and check the roots"
    return vanish(pulls_of(changes, effective_n), fix)


def _tests_invariants(level: Level) -> bool:
    """Whether this is the largest upscaled level with enough fields or, if none is, the top."""
    if not level.inherits_long_waves:
        return False
    candidates = [x for x in level.levels[1:] if x.n >= MIN_CASCADES_FOR_INVARIANTS]
    return level is candidates[-1] if candidates else level.is_top


def _distances_from_universal_values(level: Level, kappa_step: float) -> dict[str, Estimate]:
    """Move U4 and xi / L by a step in kappa, to first order, and subtract the universal values."""
    universality = level.universality
    kappa_conjugate = level.kappa_conjugate
    observables = observables_from_series(series(level.columns), level.shape)
    # Sweeps repair about half of the roots' corrections to scaling, so an exact lattice has twice.
    kappa_error = 2 * finite_size_shift(kappa_conjugate, level.shape)

    distances = {}
    for name, universal_value in (("U4", universality.U4), ("xi_over_L", universality.xi_over_L)):
        measured = level.entry["observables"][name]
        if measured["value"] is None or not measured["error"]:
            continue
        slope = response(observables[name], kappa_conjugate)
        distances[f"the distance of {name} from the {universality.name} value"] = Estimate(
            value=measured["value"] + slope * kappa_step - universal_value,
            error=math.hypot(measured["error"], slope * kappa_error),
            tau_int=measured.get("tau_int", UNCORRELATED_TAU_INT),
        )
    return distances


@check(lambda level: f"{level.universality.name} invariants", at=_tests_invariants)
def invariants_are_universal(level: Level) -> Outcome:
    """Reweighted to the critical point, the level has the universal U4 and xi / L."""
    is_oblong = len(set(level.shape)) > 1
    if is_oblong or not level.theory.even:
        return skipped("they are known only for T = L, without h")
    if not level.ladder or level.n < MIN_CASCADES_FOR_INVARIANTS:
        return skipped(f"it needs {MIN_CASCADES_FOR_INVARIANTS} cascades")
    step_to_critical = (level.ladder["kappa_critical"]["value"] or 0) - level.entry["kappa"]
    if abs(step_to_critical) * level.kappa_conjugate.std() > MAX_LINEAR_LOG_WEIGHT_SPREAD:
        return skipped("this level is too far from the critical point to be reweighted there")
    distances = _distances_from_universal_values(level, step_to_critical)
    # As for cluster updates, fewer degrees of freedom allow for the skew of these ratios.
    effective_n = level.n // 4
    fix = "the error inherited from the roots shows at this precision: raise cascade.root_L"
    return vanish(pulls_of(distances, effective_n), fix)


def _is_above_roots(level: Level) -> bool:
    return level.inherits_long_waves and not level.is_root


@check("size of the roots", at=_is_above_roots)
def roots_are_large_enough(level: Level) -> Outcome:
    """The error inherited from the roots' finite size does not outweigh any statistical error."""
    root = level.levels[0]
    if min(root.shape) < MIN_ROOT_SIDE and level.is_top:
        return failed(
            f"roots with a side of {min(root.shape)} are far from scaling (their U4 is "
            f"{with_error(root.entry['observables']['U4'])}), and no systematic error holds for "
            f"them; raise cascade.root_L, to a side of {MIN_ROOT_SIDE} or more"
        )
    systematics = level.entry.get("systematics")
    if not systematics:
        return skipped(f"it needs {MIN_CASCADES} rethermalized cascades")
    ratios = [
        systematics[name]["root_size"] / result["error"]
        for name, result in level.entry["observables"].items()
        if name in systematics and result["error"]
    ]
    worst_ratio = max(ratios, default=0)
    return fails_if(
        worst_ratio > MAX_SYSTEMATIC_OVER_STATISTICAL,
        f"roots of L={root.size} leave an error of about {worst_ratio:.0f} times the "
        "statistical one; raise cascade.root_L",
    )


@check("precision of the ladder", at=lambda level: level.inherits_long_waves and level.is_root)
def ladder_is_precise_enough(root: Level) -> Outcome:
    """The uncertainty of the roots' kappa does not outweigh the statistical error of chi."""
    top_chi = root.levels[-1].entry["observables"]["chi"]
    if not (root.ladder and top_chi["value"] and top_chi["error"] and root.n >= MIN_CASCADES):
        return skipped(f"it needs {MIN_CASCADES} roots, and an error for chi")
    kappa_error = root.ladder["rungs"][0]["error"]
    m2 = series(root.columns)["m2"]
    log_chi_slope = response(mean_of(m2), root.kappa_conjugate) / m2.mean()
    relative_shift = abs(log_chi_slope) * kappa_error
    return fails_if(
        relative_shift > MAX_SYSTEMATIC_OVER_STATISTICAL * top_chi["error"] / top_chi["value"],
        f"the roots' kappa is uncertain by {kappa_error:.1e}, which moves chi by "
        f"{relative_shift:.1%}, well beyond its quoted error; raise matching.n (to above "
        f"{SHIPPED_STATISTICS} for a shipped theory)",
    )


@check("scaling of chi", at=_is_above_roots)
def chi_scales(level: Level) -> Outcome:
    """chi has not drifted from critical scaling by much more than its statistical error."""
    smaller = [x for x in level.levels if x.size < level.size]
    references = [x for x in smaller if math.prod(x.shape) >= MIN_SITES_FOR_SCALING]
    if not references or level.n < MIN_CASCADES_FOR_SCALING:
        return skipped(
            f"it needs {MIN_CASCADES_FOR_SCALING} cascades, and a level of "
            f"{MIN_SITES_FOR_SCALING} sites below"
        )
    reference = references[0]
    size_ratio = level.size // reference.size
    drift: Any = estimate(chi_drift(reference.columns, level.columns, size_ratio, len(level.shape)))
    chi: Any = level.entry["observables"]["chi"]
    excess = abs(drift["value"]) - natural_chi_drift(reference.entry, level.entry)
    tolerance = max(
        SIGNIFICANT_DRIFT_PULL * drift["error"],
        MAX_SYSTEMATIC_OVER_STATISTICAL * chi["error"] / chi["value"],
    )
    return fails_if(
        excess > tolerance,
        f"chi has drifted {drift['value']:+.1%} from critical scaling since "
        f"L={reference.size}, well beyond its statistical error; quote its systematic too, or "
        "raise cascade.root_L",
    )


def dominant_systematic_notes(top: Level) -> list[str]:
    """Return a note if the systematic error of chi is so large that more fields would not help."""
    chi = top.entry["observables"]["chi"]
    parts = top.entry.get("systematics", {}).get("chi")
    if not (parts and chi["error"] and (chi.get("systematic") or 0) > chi["error"]):
        return []
    largest_cause = max(parts, key=lambda cause: parts[cause])
    return [
        f"At L={top.size} the systematic error of chi exceeds the statistical one, mostly "
        f"through {largest_cause}: a larger n would gain little."
    ]
