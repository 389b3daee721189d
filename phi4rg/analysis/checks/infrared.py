"""Whether a cascade's longest waves, which its sweeps do not reach, are right."""

import math
from typing import Any

from phi4rg.analysis.checks.base import (
    PASSED,
    Level,
    Outcome,
    check,
    failed,
    fails_if,
    pulls_of,
    skipped,
    vanish,
)
from phi4rg.analysis.checks.budget import is_too_large
from phi4rg.analysis.estimates import observables_of
from phi4rg.analysis.means import UNCORRELATED_TAU_INT, estimate, response
from phi4rg.analysis.systematics import (
    chi_drift,
    kappa_unit_of_size,
    natural_chi_drift,
    unrepaired_share,
)
from phi4rg.records import Estimate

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
# A drift of chi counts as real once it is this many of its own errors.
SIGNIFICANT_DRIFT_PULL = 4

_SKIPPED_AT_FIXED_M = skipped(
    "a fixed magnetization has no chi, U4 or xi; cascade.cluster_sweeps=50 tests the longest waves"
)


@check("change under cluster updates", at=lambda level: level.upscaled)
def unchanged_by_cluster_updates(level: Level) -> Outcome:
    """An exact update of every scale changes no mean."""
    cluster = level.entry.get("cluster")
    if not cluster:
        return skipped("it needs cascade.cluster_sweeps, such as 50")
    changes = {
        f"the change of {name} under cluster updates": cluster["change"][name]
        for name in CLUSTER_TESTED_OBSERVABLES
        if name in cluster["change"]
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


def _expected_at_critical_xi(level: Level) -> dict[str, Estimate] | None:
    """Return the `kappa` at which the level should have the critical xi / L, and its `U4` there.

    A running ladder has matched the corrections to scaling. A fixed one assumes there are none,
    unless it has a `size_correction`.
    """
    assert level.ladder is not None
    if "coarse_U4" in level.ladder or "at_critical_xi" in level.rung:
        return level.rung.get("at_critical_xi")
    return {
        "kappa": Estimate(value=level.rung["kappa_critical"], error=0),
        "U4": Estimate(value=level.universality.U4, error=0),
    }


def _distances_from_critical_values(level: Level, expected: Any) -> dict[str, Estimate]:
    """Move U4 and xi / L to the expected kappa, to first order, and subtract their values there."""
    kappa_conjugate = level.kappa_conjugate
    observables = observables_of(level.columns, level.shape)
    # Sweeps repair about half of the roots' corrections to scaling, so an exact lattice has twice.
    root_shift = math.hypot(*level.accuracy.root_shift) if level.accuracy else 0
    kappa_error = 2 * root_shift * kappa_unit_of_size(kappa_conjugate, level.shape)
    kappa_error = math.hypot(kappa_error, expected["kappa"]["error"])
    kappa_step = expected["kappa"]["value"] - level.entry["kappa"]

    distances = {}
    critical_xi = {"value": level.universality.xi_over_L, "error": 0}
    for name, critical in (("U4", expected["U4"]), ("xi_over_L", critical_xi)):
        measured = level.entry["observables"][name]
        if measured["value"] is None or not measured["error"]:
            continue
        slope = response(observables[name], kappa_conjugate)
        # The error from the roots' size is what this check looks for. The others are allowed.
        parts = level.entry.get("systematics", {}).get(name, {})
        other_errors = [error for cause, error in parts.items() if cause != "root_size"]
        distances[f"the distance of {name} from its critical value"] = Estimate(
            value=measured["value"] + slope * kappa_step - critical["value"],
            error=math.hypot(
                measured["error"], critical["error"], slope * kappa_error, *other_errors
            ),
            tau_int=measured.get("tau_int", UNCORRELATED_TAU_INT),
        )
    return distances


@check(lambda level: f"{level.universality.name} invariants", at=_tests_invariants)
def invariants_are_universal(level: Level) -> Outcome:
    """Reweighted to the critical point, the level has the U4 and xi / L that its ladder expects."""
    if level.theory.holds_magnetization:
        return _SKIPPED_AT_FIXED_M
    if not level.has_universal_invariants:
        return skipped("they are known only for T = L, without h")
    if level.n < MIN_CASCADES_FOR_INVARIANTS:
        return skipped(f"it needs {MIN_CASCADES_FOR_INVARIANTS} cascades")
    expected: Any = _expected_at_critical_xi(level)
    if expected is None:
        return skipped("their corrections to scaling were not matched for this L")
    kappa_step = expected["kappa"]["value"] - level.entry["kappa"]
    if abs(kappa_step) * level.kappa_conjugate.std() > MAX_LINEAR_LOG_WEIGHT_SPREAD:
        return skipped("this level is too far from the critical point to be reweighted there")
    distances = _distances_from_critical_values(level, expected)
    # As for cluster updates, fewer degrees of freedom allow for the skew of these ratios.
    effective_n = level.n // 4
    fix = "the error inherited from the roots shows at this precision: raise cascade.root_L"
    return vanish(pulls_of(distances, effective_n), fix)


def _is_above_roots(level: Level) -> bool:
    return level.inherits_long_waves and not level.is_root


def small_roots_warning(side: int) -> str | None:
    """Return what is wrong with roots whose shortest side is this, if anything is."""
    if side >= MIN_ROOT_SIDE:
        return None
    return (
        f"roots with a side of {side} are far from scaling, and no systematic error holds for "
        f"them; raise cascade.root_L, to a side of {MIN_ROOT_SIDE} or more"
    )


@check("size of the roots", at=lambda level: level.inherits_long_waves and level.is_top)
def roots_are_large_enough(top: Level) -> Outcome:
    """The roots are no smaller than those whose error was measured."""
    warning = small_roots_warning(min(top.levels[0].shape))
    return failed(warning) if warning else PASSED


@check("scaling of chi", at=_is_above_roots)
def chi_scales(level: Level) -> Outcome:
    """chi has not drifted from critical scaling by much more than its statistical error."""
    if level.theory.holds_magnetization:
        return _SKIPPED_AT_FIXED_M
    smaller = [x for x in level.levels if x.size < level.size]
    references = [x for x in smaller if math.prod(x.shape) >= MIN_SITES_FOR_SCALING]
    if not references or level.n < MIN_CASCADES_FOR_SCALING:
        return skipped(
            f"it needs {MIN_CASCADES_FOR_SCALING} cascades, and a level of "
            f"{MIN_SITES_FOR_SCALING} sites below"
        )
    reference = references[0]
    blocked_levels = [x for x in level.levels if reference.size < x.size <= level.size]
    rescaling = math.prod(x.rung["rescaling"] for x in blocked_levels)
    drift: Any = estimate(chi_drift(reference.columns, level.columns, rescaling))
    chi: Any = level.entry["observables"]["chi"]
    natural = natural_chi_drift(reference.distance_from_critical, level.distance_from_critical)
    excess = abs(drift["value"]) - natural
    is_real = excess > SIGNIFICANT_DRIFT_PULL * drift["error"]
    excess *= unrepaired_share(reference.columns, level.columns)
    return fails_if(
        is_real and is_too_large(excess, chi["error"] / chi["value"]),
        f"chi has drifted {drift['value']:+.1%} from critical scaling since "
        f"L={reference.size}, well beyond its statistical error; raise cascade.root_L, or use a "
        "calibrated model",
    )
