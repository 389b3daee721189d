"""A run's checks of itself, none of which needs a reference ensemble."""

from collections.abc import Sequence

from phi4rg.analysis.checks import (  # noqa: F401 (they register)
    comparison,
    equilibrium,
    infrared,
    sampling,
    spectra,
    universality,
)
from phi4rg.analysis.checks.base import CHECKS, Level
from phi4rg.analysis.means import FEWEST, Columns
from phi4rg.lattice.couplings import family_of, running_couplings
from phi4rg.lattice.geometry import level_shape
from phi4rg.lattice.ising import scales
from phi4rg.lattice.theory import Action
from phi4rg.records import CheckEntry, LadderEntry, LevelEntry, Summary

FALSE_ALARMS = 0.01  # the chance that any statistical test of a good run fails

BLIND_SPOT = (
    "The identities, the drift and the spectra test what sweeps can move. A wrong distribution of "
    "the longest waves, inherited from the roots or from their coupling, can pass them; "
    "cascade.cluster_sweeps=50 tests for it."
)


def _warning(entry: CheckEntry) -> str:
    return f"L={entry['L']}: " * (entry["L"] is not None) + str(entry["reason"])


def conclude(checks: Sequence[CheckEntry], notes: Sequence[str] = ()) -> Summary:
    """The verdict of a summary. Its warnings are the checks that failed, each told once."""
    failed = {_warning(x): x for x in reversed(checks) if x["status"] == "failed"}
    kept = [x for x in checks if x["status"] != "failed" or failed[_warning(x)] is x]
    warnings = [_warning(x) for x in kept if x["status"] == "failed"]
    return {"warnings": warnings, "notes": list(notes), "checks": kept}


def verdict(
    levels: Sequence[tuple[LevelEntry, Columns]],
    dim: int,
    lam: Action | float,
    ladder: LadderEntry | None = None,
    *,
    further: Sequence[CheckEntry] = (),
    notes: Sequence[str] = (),
) -> Summary:
    """Run every check at each level that it concerns. A cascade's levels come with its `ladder`.

    `lam` is that of the standard action, or any action, whose kappa and h each level replaces.
    """
    tower: list[Level] = []
    for entry, columns in levels:
        theory, own = (
            Action(**family_of(lam) | running_couplings(entry)),
            ladder if levels[1:] else None,
        )
        shape = level_shape(entry, dim)
        tower.append(Level(entry, columns, theory, shape, tower, own, ladder is not None))
    outcomes = [(c.name, x.entry["L"], c.run(x)) for x in tower for c in CHECKS if c.applies(x)]
    # Bonferroni: each pull gets an equal part of the false alarms.
    threshold = FALSE_ALARMS / max(1, sum(len(outcome.pulls) for *_, outcome in outcomes))
    checks = [outcome.entry(name, size, threshold) for name, size, outcome in outcomes]

    remarks = universality.assumptions(tower[-1])
    if tower[-1].is_top and "cluster" not in tower[-1].entry and scales(dim):
        remarks.append(BLIND_SPOT)
    remarks += infrared.dominant_systematic(tower[-1])
    if few := [f"L={entry['L']}" for entry, _ in levels if entry["n"] < FEWEST]:
        remarks.append(
            f"With under {FEWEST} configurations, {', '.join(few)} get no errors and few checks."
        )
    return conclude([*checks, *further], [*notes, *remarks])
