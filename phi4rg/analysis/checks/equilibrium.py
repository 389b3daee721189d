"""Whether short distances are in equilibrium."""

import math

import numpy as np

from phi4rg.analysis.checks.base import Level, Outcome, check, fails_if, pulls, skipped, vanish
from phi4rg.analysis.means import estimate, mean_of
from phi4rg.lattice.measure import MEASURED, sd_phi_variance
from phi4rg.records import Estimate

_TOLERATED_OUTLIERS = 1e-3
_ENOUGH_FOR_A_VARIANCE = 200  # with fewer fields, the noise of an estimated one costs power


def _inflation(x: np.ndarray) -> float:
    """2 tau_int, from as much correlation between neighbours as noise cannot explain."""
    x = x - x.mean()
    excess = max(0.0, float(x[1:] @ x[:-1]) / (float(x @ x) or 1) - 2 / math.sqrt(len(x)))
    return (1 + excess) / (1 - excess)


@check("rethermalization", at=lambda level: level.upscaled)
def rethermalized(level: Level) -> Outcome:
    """A raw proposal is not a sample."""
    return fails_if(
        level.entry["sweeps"] == 0,
        "with no rethermalization these are raw proposals, not samples; raise cascade.sweeps",
    )


@check("relaxation of the pilot", at=lambda level: "settled" in level.entry)
def pilot_relaxed(level: Level) -> Outcome:
    """The sweeps that the pilot asked for were allowed."""
    if level.entry.get("relaxation_time") is None:
        return skipped("cascade.sweeps was given, so no pilot measured it")
    return fails_if(
        not level.entry["settled"],
        "the pilot batch did not relax in the sweeps allowed; check hmc.dt and the model",
    )


@check("outliers of the proposal", at=lambda level: "clipped" in level.entry)
def outliers(level: Level) -> Outcome:
    """Hardly any proposed value has to be replaced."""
    share = level.entry["clipped"] / (level.entry["n"] * math.prod(level.shape))
    return fails_if(
        share > _TOLERATED_OUTLIERS,
        f"{share:.1e} of the proposed values were too large for the sampler to move, and were "
        "replaced; check the model and the roots",
    )


@check("Schwinger-Dyson identities")
def identities(level: Level) -> Outcome:
    """Each averages to exactly zero in equilibrium."""
    n, columns, what = level.entry["n"], level.columns, "the Schwinger-Dyson identity"
    names = [name for name in columns if name.startswith("sd_")]
    found = pulls({f"{what} {x}": estimate(mean_of(columns[x])) for x in names}, n)
    if n < _ENOUGH_FOR_A_VARIANCE:
        means = {name: float(np.mean(values)) for name, values in columns.items()}
        variance = sd_phi_variance(means, level.theory) / (n * math.prod(level.shape))
        variance *= _inflation(np.asarray(columns["sd_phi"], float))
        exact = Estimate(value=means["sd_phi"], error=math.sqrt(max(variance, 0)))
        found += pulls({f"{what} sd_phi, with its exact variance,": exact}, 1000)
    if level.upscaled:
        fix = "the fields are not in equilibrium: raise cascade.sweeps, and check the roots"
    else:
        fix = (
            f"these fields do not follow this action at kappa={level.entry['kappa']}: check their "
            "couplings, convention, normalization and thermalization"
        )
    return vanish(found, fix)


@check("drift over the last sweeps", at=lambda level: level.upscaled)
def drift(level: Level) -> Outcome:
    """Nothing still changes in the last quarter of the sweeps."""
    if level.entry["sweeps"] == 0:
        return skipped("there were no sweeps")
    results = {
        f"the drift of {name.removeprefix('drift_')} over the last sweeps": estimate(mean_of(x))
        for name, x in level.columns.items()
        if name.startswith("drift_") and name.removeprefix("drift_") in MEASURED
    }
    fix = "it is still relaxing: raise cascade.sweeps, or lower cascade.tolerance"
    return vanish(pulls(results, level.entry["n"]), fix)
