"""Whether the sampler moves, and its chains can be trusted."""

import math

import numpy as np

from phi4rg.analysis.checks.base import Level, Outcome, check, failed, fails_if, skipped
from phi4rg.analysis.estimates import series
from phi4rg.analysis.means import FEWEST
from phi4rg.lattice.measure import user_observable_names

LOWEST_ACCEPTANCE = 0.25
_TOLERATED_CORRELATION = 0.15  # between neighbours; automatic thinning leaves about 0.05
# Rejecting them is exact, and a steep potential always has some.
_DIVERGENCES_PER_FIELD, _DIVERGENCES_PER_DOMAIN = 1e-3, 1e-4
_SHORTEST_IN_TAUS = 100
_NO_UPDATES = skipped("this run did not update these fields")
_NO_TAU = skipped(f"no pilot measured tau_int, and there are under {FEWEST} configurations")


def _advice(level: Level, usual: str) -> str:
    """A cascade's roots ignore the `hmc` keys."""
    if level.in_cascade and not level.upscaled:
        return "give another cascade.root_sampler, or roots from stage=sample as input"
    return usual


@check("acceptance")
def acceptance(level: Level) -> Outcome:
    """The fields move."""
    if (rate := level.entry["acceptance"]) is None:
        return _NO_UPDATES
    reason = (
        f"acceptance is {rate:.2f}, so fields barely move; {_advice(level, 'give hmc.dt=auto')}"
    )
    return fails_if(rate < LOWEST_ACCEPTANCE, reason)


@check("divergences")
def divergences(level: Level) -> Outcome:
    """Hardly any trajectory blows up."""
    if (count := level.entry.get("divergences")) is None:
        return _NO_UPDATES
    entry, tolerated = level.entry, _DIVERGENCES_PER_FIELD
    if (domains := math.prod(level.shape) / entry.get("moving_sites", math.inf)) > 1:
        updates = entry["chain"]["thin"] if "chain" in entry else entry["sweeps"]
        tolerated = max(tolerated, _DIVERGENCES_PER_DOMAIN * domains * updates)
    reason = f"{count} trajectories diverged and were rejected; {_advice(level, 'lower hmc.dt')}"
    return fails_if(count > tolerated * entry["n"], reason)


def _correlation(level: Level) -> tuple[bool, float] | None:
    """Whether neighbours are correlated, and tau_int in configurations; None if nothing tells."""
    n, chain, values = level.entry["n"], level.entry.get("chain"), series(level.columns)
    tau = (chain["tau_int"] or 0) / chain["thin"] if chain else 0
    if n < FEWEST:
        return (tau > 1, tau) if tau else None
    correlated = tau > 1
    for name in ("m2", "action_density"):
        x = values[name] - values[name].mean()
        if x[1:] @ x[:-1] >= (_TOLERATED_CORRELATION + 3.3 / math.sqrt(n)) * (x @ x):
            correlated, tau = True, max(tau, level.entry["observables"][name].get("tau_int") or 0)
    return correlated, tau


@check("independence of the roots", at=lambda level: level.is_root)
def independent_roots(level: Level) -> Outcome:
    """Cascades are only as independent as their roots."""
    if not (found := _correlation(level)):
        return _NO_TAU
    return fails_if(
        found[0],
        f"the roots are correlated (tau_int is about {found[1]:.1f} configurations), and so are "
        "their cascades; raise sample.thin",
    )


@check("chain length", at=lambda level: not level.upscaled)
def long_enough(level: Level) -> Outcome:
    """Errors need a chain of many tau_int."""
    if not (found := _correlation(level)):
        return _NO_TAU
    (correlated, tau), n = found, level.entry["n"]
    return fails_if(
        correlated and n < _SHORTEST_IN_TAUS * tau,
        f"n={n} is too short a chain (tau_int is about {tau:.1f} configurations) for its errors; "
        "raise n or sample.thin",
    )


@check("values of measure", at=lambda level: user_observable_names(level.columns))
def own_values(level: Level) -> Outcome:
    """The user's observables are numbers on every field."""
    counts = {
        k: int(np.sum(~np.isfinite(level.columns[k]))) for k in user_observable_names(level.columns)
    }
    wrong = ", ".join(f"{name} on {count} fields" for name, count in counts.items() if count)
    return fails_if(wrong, f"measure gave NaN or infinity for {wrong}; mend that function")


@check("burn-in", at=lambda level: "chain" in level.entry)
def burnt_in(level: Level) -> Outcome:
    """Each chain has forgotten its start."""
    chain = level.entry["chain"]
    if chain["tau_int"] is None:
        return skipped("sample.burn_in and sample.thin were given, so no pilot measured tau_int")
    if not chain["settled"]:
        return failed("tau_int is too long for the pilot to measure; use wolff, or a smaller L")
    return fails_if(
        chain["burn_in"] < 5 * chain["tau_int"],
        f"sample.burn_in={chain['burn_in']} is under 5 tau_int; give sample.burn_in=auto",
    )
