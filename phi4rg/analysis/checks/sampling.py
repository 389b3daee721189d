"""Whether the sampler moves, and whether its chains can be trusted."""

import math
from typing import NamedTuple

import numpy as np

from phi4rg.analysis.checks.base import (
    SHIPPED_RESULT,
    Level,
    Outcome,
    check,
    failed,
    fails_if,
    skipped,
)
from phi4rg.analysis.estimates import series
from phi4rg.analysis.means import FEWEST_SAMPLES

# Below this acceptance rate the fields barely move. A tuned step size gives about 0.8.
MIN_ACCEPTANCE = 0.25
# Rejecting a divergent trajectory is exact, and a steep potential always has some. This many are
# tolerated for each stored field or, where a lattice has many domains, for each update of one.
MAX_DIVERGENCES_PER_FIELD = 1e-3
MAX_DIVERGENCES_PER_DOMAIN_UPDATE = 1e-4
# The tolerated correlation between successive fields. Automatic thinning leaves about 0.05.
MAX_SUCCESSIVE_CORRELATION = 0.15
# A measured correlation has an error of 1 / sqrt(n), and must exceed that by this many errors.
SIGNIFICANT_CORRELATION_PULL = 3.3
# The shortest chain whose errors can be trusted, and the shortest burn-in, in units of tau_int.
MIN_CHAIN_LENGTH_IN_TAUS = 100
MIN_BURN_IN_IN_TAUS = 5

_SKIPPED_WITHOUT_UPDATES = skipped("this run did not update these fields")
_SKIPPED_WITHOUT_TAU = skipped(
    f"no pilot measured tau_int, and there are under {FEWEST_SAMPLES} configurations"
)


def _sampler_advice(level: Level, hmc_advice: str) -> str:
    """Return `hmc_advice`, or other advice for a cascade's roots, which ignore the `hmc` keys."""
    if level.in_cascade and not level.upscaled:
        return "give another cascade.root_sampler, or roots from stage=sample as input"
    return hmc_advice


@check("acceptance")
def fields_move(level: Level) -> Outcome:
    """Enough updates are accepted."""
    acceptance = level.entry["acceptance"]
    if acceptance is None:
        return _SKIPPED_WITHOUT_UPDATES
    advice = _sampler_advice(level, "give hmc.dt=auto")
    return fails_if(
        acceptance < MIN_ACCEPTANCE,
        f"acceptance is {acceptance:.2f}, so fields barely move; {advice}",
    )


def _tolerated_divergences_per_field(level: Level) -> float:
    entry = level.entry
    domain_count = math.prod(level.shape) / entry.get("moving_sites", math.inf)
    if domain_count <= 1:
        return MAX_DIVERGENCES_PER_FIELD
    updates = entry["chain"]["thin"] if "chain" in entry else entry["sweeps"]
    for_all_domains = MAX_DIVERGENCES_PER_DOMAIN_UPDATE * domain_count * updates
    return max(MAX_DIVERGENCES_PER_FIELD, for_all_domains)


@check("divergences")
def divergences_are_rare(level: Level) -> Outcome:
    """Hardly any trajectory blows up."""
    count = level.entry.get("divergences")
    if count is None:
        return _SKIPPED_WITHOUT_UPDATES
    advice = _sampler_advice(level, "lower hmc.dt")
    return fails_if(
        count > _tolerated_divergences_per_field(level) * level.n,
        f"{count} trajectories diverged and were rejected; {advice}",
    )


class _Autocorrelation(NamedTuple):
    """Whether successive stored fields are correlated, and tau_int in units of stored fields."""

    is_significant: bool
    tau_int: float


def _successive_samples_correlate(samples: np.ndarray) -> bool:
    fluctuations = samples - samples.mean()
    limit = MAX_SUCCESSIVE_CORRELATION + SIGNIFICANT_CORRELATION_PULL / math.sqrt(len(samples))
    return bool(fluctuations[1:] @ fluctuations[:-1] >= limit * (fluctuations @ fluctuations))


def _autocorrelation(level: Level) -> _Autocorrelation | None:
    """Combine the pilot's tau_int with what the stored fields show; None if neither tells."""
    chain = level.entry.get("chain")
    tau = (chain["tau_int"] or 0) / chain["thin"] if chain else 0
    is_significant = tau > 1
    if level.n < FEWEST_SAMPLES:
        return _Autocorrelation(is_significant, tau) if tau else None

    samples = series(level.columns)
    for name in ("m2" if "m2" in samples else "G_pmin", "action_density"):
        if _successive_samples_correlate(samples[name]):
            is_significant = True
            tau = max(tau, level.entry["observables"][name].get("tau_int") or 0)
    return _Autocorrelation(is_significant, tau)


@check("independence of the roots", at=lambda level: level.is_root)
def roots_are_independent(level: Level) -> Outcome:
    """The roots are uncorrelated, since cascades are only as independent as their roots."""
    autocorrelation = _autocorrelation(level)
    if autocorrelation is None:
        return _SKIPPED_WITHOUT_TAU
    return fails_if(
        autocorrelation.is_significant,
        f"the roots are correlated (tau_int is about {autocorrelation.tau_int:.1f} "
        "configurations), and so are their cascades; raise sample.thin",
    )


@check("chain length", at=lambda level: not level.upscaled)
def chain_is_long_enough(level: Level) -> Outcome:
    """A correlated chain is many tau_int long, as its errors require."""
    autocorrelation = _autocorrelation(level)
    if autocorrelation is None:
        return _SKIPPED_WITHOUT_TAU
    tau = autocorrelation.tau_int
    return fails_if(
        autocorrelation.is_significant and level.n < MIN_CHAIN_LENGTH_IN_TAUS * tau,
        f"n={level.n} is too short a chain (tau_int is about {tau:.1f} configurations) for its "
        "errors; raise n or sample.thin",
    )


@check("burn-in", at=lambda level: "chain" in level.entry)
def burn_in_is_long_enough(level: Level) -> Outcome:
    """Each chain has forgotten its start."""
    chain = level.entry["chain"]
    if chain["tau_int"] is None:
        return skipped("sample.burn_in and sample.thin were given, so no pilot measured tau_int")
    if not chain["settled"]:
        return failed("tau_int is too long for the pilot to measure; use wolff, or a smaller L")
    is_too_short = chain["burn_in"] < MIN_BURN_IN_IN_TAUS * chain["tau_int"]
    if chain.get("shipped_pilot") and not is_too_short:
        return skipped(SHIPPED_RESULT)
    return fails_if(
        is_too_short,
        f"sample.burn_in={chain['burn_in']} is under {MIN_BURN_IN_IN_TAUS} tau_int; give "
        "sample.burn_in=auto",
    )
