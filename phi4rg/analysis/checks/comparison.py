"""Whether an ensemble agrees with the one that `analyze.against` names."""

import math

from phi4rg.analysis.checks.base import Level, Outcome, check, pulls, vanish
from phi4rg.records import Estimate


@check("agreement with analyze.against", at=lambda level: "comparison" in level.entry)
def agreement(level: Level) -> Outcome:
    """Every mean is the same, within the errors and the input's systematic."""
    differences = {}
    for name, row in level.entry["comparison"].items():
        one, other = row["first"], row["second"]
        # Codes differ in whether they sample the sign, on which nothing else depends.
        # g_R repeats U4 and xi, and is far from Gaussian.
        if row["pull"] is None or name == "g_R" or (name == "m" and level.theory.even):
            continue
        systematic = level.entry["observables"][name].get("systematic")
        differences[f"the difference of {name} from analyze.against"] = Estimate(
            value=(one["value"] or 0) - (other["value"] or 0),
            error=math.hypot(*(x or 0 for x in (one["error"], other["error"], systematic))),
            tau_int=max(x.get("tau_int", 0.5) for x in (one, other)),
        )
    fix = "the two ensembles differ: check their couplings, normalization and thermalization"
    return vanish(pulls(differences, min(level.entry["n"], level.entry["compared_n"])), fix)
