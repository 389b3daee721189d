"""Whether short distances are in equilibrium."""

import math

import numpy as np

from phi4rg.analysis.checks.base import (
    SHIPPED_RESULT,
    Level,
    Outcome,
    check,
    excess_over,
    fails_if,
    pulls_of,
    skipped,
    vanish,
)
from phi4rg.analysis.means import estimate, mean_of
from phi4rg.lattice.measure import MEASURED, sd_phi_variance
from phi4rg.records import Estimate

# The largest fraction of a proposal's values that may be replaced as outliers.
MAX_OUTLIER_FRACTION = 1e-3
# A cascade is approximate, and enough fields always show it. This much is no cause for a warning:
# in an identity, whose terms are about 1, and in the change of a mean over the last sweeps.
TOLERATED_IDENTITY = 5e-4
TOLERATED_DRIFT = 1e-4
# With fewer fields, a noisy estimate of the variance weakens a test, so the exact one is used too.
MIN_FIELDS_FOR_ESTIMATED_VARIANCE = 200
# An exact variance counts as estimated from this many samples, so its pull is nearly Gaussian.
EXACT_VARIANCE_SAMPLES = 1000


@check("rethermalization", at=lambda level: level.upscaled)
def was_rethermalized(level: Level) -> Outcome:
    """The proposals were swept at least once. Without that they are not samples."""
    return fails_if(
        level.entry["sweeps"] == 0,
        "with no rethermalization these are raw proposals, not samples; raise cascade.sweeps",
    )


@check("relaxation of the pilot", at=lambda level: "settled" in level.entry)
def pilot_relaxed(level: Level) -> Outcome:
    """The pilot batch relaxed within the number of sweeps that it was allowed."""
    if level.entry.get("relaxation_time") is None:
        return skipped("cascade.sweeps was given, so no pilot measured it")
    if level.entry.get("shipped_pilot") and level.entry["settled"]:
        return skipped(SHIPPED_RESULT)
    return fails_if(
        not level.entry["settled"],
        "the pilot batch did not relax in the sweeps allowed; check hmc.dt and the model",
    )


@check("outliers of the proposal", at=lambda level: "clipped" in level.entry)
def outliers_are_rare(level: Level) -> Outcome:
    """Hardly any proposed value had to be replaced."""
    fraction = level.entry["clipped"] / (level.n * math.prod(level.shape))
    return fails_if(
        fraction > MAX_OUTLIER_FRACTION,
        f"{fraction:.1e} of the proposed values were too large for the sampler to move, and were "
        "replaced; check the model and the roots",
    )


def _variance_inflation(samples: np.ndarray) -> float:
    """Return 2 tau_int = (1 + rho) / (1 - rho) of a short series.

    Here rho is the correlation between successive samples, reduced by two of its standard errors
    so that noise alone does not inflate the variance.
    """
    fluctuations = samples - samples.mean()
    sum_of_squares = float(fluctuations @ fluctuations) or 1
    correlation = float(fluctuations[1:] @ fluctuations[:-1]) / sum_of_squares
    rho = max(0.0, correlation - 2 / math.sqrt(len(samples)))
    return (1 + rho) / (1 - rho)


def _sd_phi_with_exact_variance(level: Level) -> Estimate:
    """Estimate <phi dS/dphi - 1> with the error that the action predicts, even for one field."""
    means = {name: float(np.mean(column)) for name, column in level.columns.items()}
    variance = sd_phi_variance(means, level.theory) / (level.n * math.prod(level.shape))
    variance *= _variance_inflation(np.asarray(level.columns["sd_phi"], float))
    return Estimate(value=means["sd_phi"], error=math.sqrt(max(variance, 0)))


@check("Schwinger-Dyson identities")
def identities_hold(level: Level) -> Outcome:
    """Each column `sd_...` holds f dS/dphi - df/dphi, which averages to zero in equilibrium."""
    # In the analysis of a cascade, a level is known by its systematic errors.
    is_approximate = level.upscaled or "systematics" in level.entry
    tolerance = TOLERATED_IDENTITY if is_approximate else 0
    identities = {
        f"the Schwinger-Dyson identity {name}": excess_over(tolerance, estimate(mean_of(column)))
        for name, column in level.columns.items()
        if name.startswith("sd_")
    }
    pulls = pulls_of(identities, level.n)
    if level.n < MIN_FIELDS_FOR_ESTIMATED_VARIANCE:
        label = "the Schwinger-Dyson identity sd_phi, with its exact variance,"
        sd_phi = excess_over(tolerance, _sd_phi_with_exact_variance(level))
        pulls += pulls_of({label: sd_phi}, EXACT_VARIANCE_SAMPLES)

    if level.upscaled:
        fix = "the fields are not in equilibrium: raise cascade.sweeps, and check the roots"
    else:
        fix = (
            f"these fields do not follow this action at kappa={level.entry['kappa']}: check their "
            "couplings, convention, normalization and thermalization"
        )
    return vanish(pulls, fix)


@check("drift over the last sweeps", at=lambda level: level.upscaled)
def drift_has_ended(level: Level) -> Outcome:
    """No local mean still changes in the last quarter of the sweeps."""
    if level.entry["sweeps"] == 0:
        return skipped("there were no sweeps")
    drifts = {}
    for column_name, column in level.columns.items():
        name = column_name.removeprefix("drift_")
        if column_name.startswith("drift_") and name in MEASURED:
            drift = excess_over(TOLERATED_DRIFT, estimate(mean_of(column)))
            drifts[f"the drift of {name} over the last sweeps"] = drift
    fix = "it is still relaxing: raise cascade.sweeps"
    return vanish(pulls_of(drifts, level.n), fix)
