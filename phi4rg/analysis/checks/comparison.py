"""Whether an ensemble agrees with the one that `analyze.against` names."""

import math

from phi4rg.analysis.checks.base import Level, Outcome, check, pulls_of, vanish
from phi4rg.analysis.means import UNCORRELATED_TAU_INT
from phi4rg.records import Comparison, Estimate


def _is_worth_testing(name: str, level: Level) -> bool:
    if name == "g_R":  # it repeats U4 and xi, and is far from Gaussian
        return False
    # Codes differ in whether they sample the sign of m, on which nothing else depends.
    return not (name == "m" and level.theory.even)


def _difference(comparison: Comparison, systematic: float | None) -> Estimate:
    """Return first - second, with both statistical errors and the systematic one in quadrature."""
    first, second = comparison["first"], comparison["second"]
    return Estimate(
        value=(first["value"] or 0) - (second["value"] or 0),
        error=math.hypot(first["error"] or 0, second["error"] or 0, systematic or 0),
        tau_int=max(x.get("tau_int", UNCORRELATED_TAU_INT) for x in (first, second)),
    )


@check("agreement with analyze.against", at=lambda level: "comparison" in level.entry)
def means_agree(level: Level) -> Outcome:
    """Every mean is the same in both, within the errors and the input's systematic error."""
    differences = {}
    for name, comparison in level.entry["comparison"].items():
        if comparison["pull"] is not None and _is_worth_testing(name, level):
            systematic = level.entry["observables"][name].get("systematic")
            label = f"the difference of {name} from analyze.against"
            differences[label] = _difference(comparison, systematic)
    smaller_n = min(level.n, level.entry["compared_n"])
    fix = "the two ensembles differ: check their couplings, normalization and thermalization"
    return vanish(pulls_of(differences, smaller_n), fix)
