"""A run's checks of itself, none of which needs a reference ensemble."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from phi4rg.analysis.estimates import FEWEST, Columns, Estimate, estimate, mean_of, series
from phi4rg.lattice.ising import ISING
from phi4rg.lattice.measure import IDENTITIES

Entry = dict[str, Any]

FALSE_ALARMS = 0.01  # the chance that any statistical test of a good run fails
LOWEST_ACCEPTANCE = 0.25
_FEWEST_FOR_INVARIANTS = 200
_TOLERATED_CORRELATION = 0.15  # between neighbours; automatic thinning leaves about 0.05
_TOLERATED_DIVERGENCES = 1e-3  # for each configuration; rejecting them is exact
_SHORTEST_IN_TAUS = 100
_SCALING_SITES = 1024  # smaller lattices have corrections to scaling of their own

BLIND_SPOT = (
    "The identities and the drift test short distances only. A wrong distribution of the longest "
    "waves, inherited from the roots or from their coupling, can pass them; "
    "cascade.cluster_sweeps=50 tests for it."
)
_FIXES = {
    "roots": "these fields do not follow this action at kappa={kappa}: check their kappa, lam, "
    "convention, normalization and thermalization",
    "level": "the fields are not in equilibrium: raise cascade.sweeps, and check the roots",
    "drift": "it is still relaxing: raise cascade.sweeps, or lower cascade.tolerance",
    "cluster": "long distances are not in equilibrium: raise cascade.root_L, and check the roots",
    "ising": "the error inherited from the roots shows at this precision: raise cascade.root_L",
}


class Test(NamedTuple):
    """A quantity that should vanish, in units of its error; `freedom` is that error's."""

    size: int
    name: str
    pull: float
    freedom: float
    fix: str

    @property
    def p_value(self) -> float:
        """Two-sided, from Student's t."""
        return float(2 * scipy.special.stdtr(self.freedom, -abs(self.pull)))


def _test(entry: Entry, name: str, result: Estimate, n: int, fix: str) -> Iterator[Test]:
    if result["value"] is not None and result["error"]:
        # An error from the Gamma method sums a window of the autocorrelation, and is itself noisy.
        freedom = max(2, n / (8 * max(result.get("tau_int") or 0.5, 0.5)))
        advice = _FIXES[fix].format(kappa=entry["kappa"])
        yield Test(entry["L"], name, result["value"] / result["error"], freedom, advice)


def _level_tests(entry: Entry, columns: Columns, dim: int, lam: float) -> Iterator[Test]:
    n, fix = entry["n"], "level" if "log_w" in columns else "roots"
    for name in IDENTITIES:
        result = estimate(mean_of(columns[name]))
        yield from _test(entry, f"the Schwinger-Dyson identity {name}", result, n, fix)
    if n < 2 * FEWEST:
        # Integrating by parts once more gives the variance of sd_phi exactly, without a sample.
        mean = {name: float(np.mean(columns[name])) for name in ("sd_phi", "phi4")}
        variance = (2 + 8 * lam * mean["phi4"]) / (n * entry["L"] ** dim)
        exact: Estimate = {"value": mean["sd_phi"], "error": math.sqrt(variance)}
        yield from _test(entry, "the Schwinger-Dyson identity sd_phi", exact, 1000, fix)
    for name in (name for name in columns if name.startswith("drift_")):
        what = f"the drift of {name.removeprefix('drift_')} over the last sweeps"
        yield from _test(entry, what, estimate(mean_of(columns[name])), n, "drift")
    if cluster := entry.get("cluster"):
        for name in ("action_density", "abs_m", "chi", "G_pmin"):
            what = f"the change of {name} under cluster updates"
            # Squared amplitudes are skewed, which fattens the tails of a small sample's pull.
            yield from _test(entry, what, cluster["change"][name], cluster["n"] // 2, "cluster")


def _ising_tests(entries: Sequence[Entry], dim: int, ladder: Entry) -> Iterator[Test]:
    """Well above its roots, a critical lattice has the universal invariants."""
    tall = [e for e in entries[2:] if e["n"] >= _FEWEST_FOR_INVARIANTS]
    if tall and tall[-1]["kappa"] == ladder["kappa_critical"]["value"]:
        for name in ("U4", "xi_over_L"):
            result = dict(tall[-1]["observables"][name])
            if result["value"] is not None:
                result["value"] -= getattr(ISING[dim], name)
                what = f"the distance of {name} from the Ising value"
                yield from _test(tall[-1], what, result, tall[-1]["n"] // 4, "ising")


def _sampler_faults(entry: Entry, columns: Columns) -> Iterator[str]:
    if "log_w" in columns and entry["sweeps"] == 0:
        yield "with no rethermalization these are raw proposals, not samples; raise cascade.sweeps"
    if entry.get("settled") is False:
        yield "the pilot batch did not relax in the sweeps allowed; check hmc.dt and the model"
    if entry["acceptance"] is not None and entry["acceptance"] < LOWEST_ACCEPTANCE:
        yield f"acceptance is {entry['acceptance']:.2f}, so fields barely move; give hmc.dt=auto"
    if entry.get("divergences", 0) > _TOLERATED_DIVERGENCES * entry["n"]:
        yield f"{entry['divergences']} trajectories diverged and were rejected; lower hmc.dt"


def _correlation_faults(entry: Entry, columns: Columns, *, roots: bool) -> Iterator[str]:
    """Too short a chain for its tau_int, and roots that are not independent."""
    n, chain, values = entry["n"], entry.get("chain", {}), series(columns)
    tau = (chain.get("tau_int") or 0) / chain.get("thin", 1)
    correlated = tau > 1
    for name in ("m2", "action_density") if n >= FEWEST else ():
        x = values[name] - values[name].mean()
        if x[1:] @ x[:-1] >= (_TOLERATED_CORRELATION + 3.3 / math.sqrt(n)) * (x @ x):
            correlated, tau = True, max(tau, entry["observables"][name].get("tau_int") or 0)
    found = f"(tau_int is about {tau:.1f} configurations)"
    if correlated and roots:
        yield f"the roots are correlated {found}, and so are their cascades; raise sample.thin"
    if correlated and n < _SHORTEST_IN_TAUS * tau:
        yield f"n={n} is too short a chain {found} for its errors; raise n or sample.thin"
    if chain.get("settled") is False:
        yield "tau_int is too long for the pilot to measure; use wolff, or a smaller L"
    elif chain.get("burn_in", math.inf) < 5 * (chain.get("tau_int") or 0):
        yield f"sample.burn_in={chain['burn_in']} is under 5 tau_int; give sample.burn_in=auto"


def _ladder_faults(
    levels: Sequence[tuple[Entry, Columns]], dim: int, ladder: Entry
) -> Iterator[str]:
    """Whether the uncertainty of the roots' kappa outweighs the statistical error of chi."""
    (root, columns), chi = levels[0], levels[-1][0]["observables"]["chi"]
    if chi["error"] and root["n"] >= 2 * FEWEST:
        m2, error = series(columns)["m2"], ladder["rungs"][0]["error"]
        slope = 2 * dim * root["L"] ** dim * np.cov(m2, columns["G10"])[0, 1] / m2.mean()
        if abs(slope) * error > 2 * chi["error"] / chi["value"]:
            yield (
                f"the roots' kappa is uncertain by {error:.1e}, which moves chi by "
                f"{abs(slope) * error:.1%}, well beyond its quoted error; raise matching.n "
                "(to above 16000 for a shipped theory)"
            )


def _scaling_faults(
    levels: Sequence[tuple[Entry, Columns]], dim: int, ladder: Entry
) -> Iterator[str]:
    """Whether chi has drifted from critical scaling by more than its statistical error."""
    large = [level for level in levels if level[0]["L"] ** dim >= _SCALING_SITES]
    top, critical = levels[-1][0], ladder["kappa_critical"]["value"]
    if len(large) < 2 or top["kappa"] != critical or top["n"] < _FEWEST_FOR_INVARIANTS:
        return
    first, last = (
        mean_of(series(columns)["m2"][: top["n"]]) * entry["L"] ** (dim - 2 + ISING[dim].eta)
        for entry, columns in (large[0], large[-1])
    )
    drift: Any = estimate(last / first - 1)
    chi = top["observables"]["chi"]
    if abs(drift["value"]) > max(4 * drift["error"], 2 * chi["error"] / chi["value"]):
        yield (
            f"chi has drifted {drift['value']:+.1%} from critical scaling since "
            f"L={large[0][0]['L']}, well beyond its quoted error; count that as a systematic "
            "error, or raise cascade.root_L"
        )


def verdict(
    levels: Sequence[tuple[Entry, Columns]], dim: int, lam: float, ladder: Entry | None = None
) -> dict[str, Any]:
    """`warnings`, `notes` and `checks` for a summary. A cascade's levels come with its `ladder`."""
    entries, cascade = [entry for entry, _ in levels], ladder is not None and len(levels) > 1
    tests = [test for level in levels for test in _level_tests(*level, dim, lam)]
    faults = [(entry["L"], text) for entry, c in levels for text in _sampler_faults(entry, c)]
    for entry, columns in levels[:1] if cascade else levels:
        faults += [(entry["L"], x) for x in _correlation_faults(entry, columns, roots=cascade)]
    if cascade and ladder:
        tests += _ising_tests(entries, dim, ladder)
        faults += [(entries[0]["L"], text) for text in _ladder_faults(levels, dim, ladder)]
        faults += [(entries[-1]["L"], text) for text in _scaling_faults(levels, dim, ladder)]

    # Bonferroni: each test gets an equal part of the false alarms. One cause is told once.
    failed = [test for test in tests if test.p_value < FALSE_ALARMS / len(tests)]
    worst = {(t.size, t.fix): t for t in sorted(failed, key=lambda test: abs(test.pull))}
    faults += [
        (t.size, f"{t.name} is {t.pull:+.1f} sigma from 0, so {t.fix}") for t in worst.values()
    ]
    notes = [BLIND_SPOT] if cascade and "cluster" not in entries[-1] else []
    if few := [f"L={entry['L']}" for entry in entries if entry["n"] < FEWEST]:
        notes.append(
            f"With under {FEWEST} configurations, {', '.join(few)} get no errors and few checks."
        )
    return {
        "warnings": [f"L={size}: {text}" for size, text in sorted(faults, key=lambda f: f[0])],
        "notes": notes,
        "checks": [
            {"L": t.size, "name": t.name, "pull": t.pull, "p_value": t.p_value} for t in tests
        ],
    }
