"""Cascades against exact spectra, at every scale: `python -m experiments.scales quick`."""

import math
import statistics
from typing import Any

import numpy as np

import phi4rg
from experiments import exact
from experiments.reference import spectra
from experiments.study import Row, Study, command_line
from phi4rg.analysis.systematics import chi_drift
from phi4rg.lattice.spectra import spectrum_names
from phi4rg.results.runs import Run

# For each of exact.POINTS: n, and the relative deviation that passes even beyond 3 sigma.
TARGETS = {
    "critical-256": (12000, 0.003),
    "critical-512": (4000, 0.005),
    "symmetric-far": (4000, 0.005),
    "symmetric-near": (4000, 0.005),
    "symmetric-nearest": (4000, 0.005),
    "broken-nearest": (12000, 0.005),
    "broken-near": (4000, 0.005),
    "broken-far": (4000, 0.005),
    "broken-farthest": (4000, 0.005),
    "3d-64": (2000, 0.01),
    "improved-128": (4000, 0.01),
}
# Runs good and poor: the point, n, the model, and the `cascade` keys.
VARIED: list[tuple[str, int, str, dict[str, int]]] = [
    ("critical-128", 2000, "auto", {}),
    ("critical-128", 4000, "auto", {"root_L": 32}),
    ("critical-128", 4000, "auto", {"root_L": 16}),
    ("critical-128", 4000, "auto", {"root_L": 8}),
    ("critical-128", 2000, "auto", {"root_L": 4}),
    ("critical-128", 2000, "auto", {"root_L": 32, "sweeps": 1}),
    ("critical-128", 2000, "joint-2d", {"root_L": 32, "sweeps": 2}),
    ("critical-128", 4000, "joint-2d", {"root_L": 16, "sweeps": 4}),
    ("critical-128", 4000, "joint-2d", {"root_L": 32}),
    ("critical-128", 2000, "paper-2d", {"root_L": 32, "sweeps": 8}),
    ("critical-128", 2000, "paper-2d", {"root_L": 16, "sweeps": 32}),
    ("critical-256", 1000, "joint-2d", {"root_L": 16, "sweeps": 4}),
    ("symmetric-far", 1000, "auto", {"sweeps": 4}),
    ("symmetric-far", 1000, "joint-2d", {"sweeps": 8}),
    ("symmetric-near", 1000, "auto", {"root_L": 32}),
    ("broken-near", 1000, "auto", {"sweeps": 4}),
    ("broken-far", 1000, "joint-2d", {"sweeps": 8}),
    ("3d-32", 2000, "auto", {"root_L": 8}),
    ("3d-32", 2000, "joint-3d", {"root_L": 8}),
    ("3d-32", 1000, "joint-3d", {"root_L": 16, "sweeps": 2}),
]
_RESOLVED = 3  # statistical errors


def _default(study: Study, name: str) -> Run:
    point, n = exact.POINTS[name], TARGETS[name][0]
    seed, store = 2500 + list(TARGETS).index(name), "last" if point.hop2 else "none"
    settings = point.settings | {"n": study.pick(n // 20, n), "seed": seed, "store": store}
    return study.run(f"scales-{name}", "cascade", **settings)


def _summary(run: Run) -> spectra.Summary:
    """What spectra.py gives; where no fields are kept, from the same rows as the run measured."""
    if run.has_fields():
        return exact.of_run(run)
    columns, names = run.measurements(), ("m", "phi2", "action_density")
    table = np.stack([columns[x] for x in (*names, *spectrum_names(run.shape()))], 1, dtype=float)
    return spectra.summarize(table, math.prod(run.shape()))


def against_exact(study: Study) -> None:
    """Every row of spectra.py for the default cascade at each point."""
    rows: list[Row] = []
    worst: list[Row] = []
    for name, (_, allowed) in TARGETS.items():
        run, own = _default(study, name), list[Row]()
        ours = _summary(run)
        for quantity, (value, error) in exact.tabulated(name).items():
            off, both = ours[quantity][0] / value - 1, math.hypot(ours[quantity][1], error) / value
            own.append({"point": name, "quantity": quantity})
            own[-1] |= {"percent": {"value": 100 * off, "error": 100 * both}, "pull": off / both}
            own[-1]["passes"] = abs(off) <= max(3 * both, allowed)
        rows += own
        sweeps = " ".join(str(level["sweeps"]) for level in list(run.levels.values())[1:])
        head = {"root_L": min(run.levels), "n": len(run.measurements()["m"]), "sweeps": sweeps}
        worst.append(max(own, key=lambda row: abs(row["pull"])) | head)
        worst[-1] |= {"passes": all(row["passes"] for row in own)}
        worst[-1]["warnings"] = len(run.summary["warnings"])
    study.table("spectra", rows)
    study.table("spectra_worst", worst)


def drift(study: Study) -> None:
    """How far chi departs from critical scaling at each doubling, pair by pair, and on average."""
    runs = {name: _default(study, name) for name in ("critical-256", "critical-512", "3d-64")}
    rows: list[Row] = []
    for name, run in runs.items():
        for size in list(run.levels)[1:]:
            found = 100 * chi_drift(run.measurements(size // 2), run.measurements(size), 2, run.dim)
            rows.append({"run": name, "dim": run.dim, "L": size, "n": run.levels[size]["n"]})
            rows[-1]["percent"] = phi4rg.estimate(found)
    for dim in (2, 3):
        own = [row["percent"] for row in rows if row["dim"] == dim]
        weights = [x["error"] ** -2 for x in own]
        mean = float(np.average([x["value"] for x in own], weights=weights))
        rows.append({"run": "all", "dim": dim})
        rows[-1]["percent"] = {"value": mean, "error": sum(weights) ** -0.5}
    study.table("drift", rows)


def coverage(study: Study) -> None:
    """Whether the truth lies within the quoted errors of `VARIED`, or the run warns."""
    rows: list[Row] = []
    ratios: list[float] = []
    for seed, (name, n, model, own) in enumerate(VARIED, 2800):
        settings = {"n": study.pick(n // 10, n), "seed": seed, "model": model, "cascade": own}
        settings |= exact.POINTS[name].settings
        run = study.run(f"varied-{seed}", "cascade", store="none", **settings)
        top: Any = run.levels[max(run.levels)]
        quoted, pulls, resolved = top["observables"] | top["spectra"], {}, []
        for quantity, (value, error) in exact.tabulated(name).items():
            if x := quoted.get(quantity):
                off, statistical = x["value"] - value, math.hypot(x["error"], error)
                pulls[quantity] = off / math.hypot(statistical, x["systematic"])
                resolved += [x["systematic"] / abs(off)] * (abs(off) > _RESOLVED * statistical)
        worst, warnings = max(pulls, key=lambda k: abs(pulls[k])), len(run.summary["warnings"])
        rows.append({"point": name, "n": top["n"], "model": model, "root_L": min(run.levels)})
        rows[-1] |= {"sweeps": top["sweeps"], "worst": worst, "pull": pulls[worst]}
        rows[-1] |= {"warnings": warnings, "covered": abs(pulls[worst]) < 3 or warnings > 0}
        rows[-1] |= {"resolved": len(resolved)}
        rows[-1]["systematic_over_deviation"] = statistics.median(resolved) if resolved else None
        ratios += resolved
    rows.append({"point": "all", "covered": all(row["covered"] for row in rows)})
    rows[-1] |= {"resolved": len(ratios), "systematic_over_deviation": float(np.median(ratios))}
    study.table("coverage", rows)


def false_alarms(study: Study) -> None:
    """How many good runs warn."""
    settings = {"L": 128, "n": 256, "cascade": {"root_L": 32}, "store": "none", "progress": False}
    seeds = range(2700, study.pick(2702, 2720))
    runs = [study.run(f"good/{seed}", "cascade", seed=seed, **settings) for seed in seeds]
    warned = sum(bool(run.summary["warnings"]) for run in runs)
    study.table("false_alarms", [{"runs": len(runs), "warned": warned}])


PARTS = {"spectra": against_exact, "drift": drift, "coverage": coverage, "alarms": false_alarms}

if __name__ == "__main__":
    command_line(__doc__, PARTS)
