"""Other actions and shapes against general.c: `python -m experiments.theories quick`."""

import functools
import math
from typing import Any

from experiments import baseline
from experiments.study import Row, Study, command_line
from phi4rg.results.runs import Run

MIXED = {
    "dim": 2,
    "L": 8,
    "T": 12,
    "kappa": 0.38,
    "lam": 0.8,
    "lam6": 0.05,
    "h": 0.01,
    "hop2": -0.1,
}
OWN_POINTS: list[dict[str, Any]] = [
    {"dim": 2, "L": 64, "T": 96, "kappa": 0.374, "lam": 1.0, "h": 0.0002, "hop2": -0.0625},
    {"dim": 2, "L": 64, "T": 64, "kappa": "critical", "lam": 0.5, "lam6": 0.05, "hop2": 0.1},
    {"dim": 3, "L": 16, "T": 32, "kappa": "critical", "lam": 0.6, "lam6": 0.1, "h": -0.0002},
]


def sixth_power(phi: Any) -> Any:
    """lam6=0.1, as a user's potential."""
    return 0.1 * phi**6


def _compared(run: Run, reference: dict[str, Any], **labels: Any) -> Row:
    level: Any = run.levels[max(run.levels)]
    listed = enumerate(zip(*level["correlator"].values(), strict=True))
    ours = level["observables"] | {f"C_{t}": {"value": x, "error": e} for t, (x, e) in listed}
    pulls = {
        name: (ours[name]["value"] - x["value"]) / math.hypot(ours[name]["error"], x["error"])
        for name, x in reference.items()
    }
    worst = max(pulls, key=lambda name: abs(pulls[name]))
    couplings = {k: x["name"] if k == "potential" else x for k, x in run.couplings().items()}
    row = labels | {"dim": run.dim, "L": level["L"], "T": level["T"], **couplings}
    row |= {"root_L": min(run.levels), "n": level["n"], "sweeps": level["sweeps"]}
    row |= {"compared": len(pulls), "worst": worst, "pull": pulls[worst]}
    return row | {"warnings": len(run.summary["warnings"])}


def _point(row: dict[str, Any]) -> dict[str, Any]:
    return {key: row[key] for key in baseline.POINT}


def direct(study: Study) -> None:
    """stage=sample at every row of general.json, and each sampler with every coupling on."""
    rows = []
    for seed, row in enumerate(baseline.general_rows(), 40):
        # The improved action's tau_int at L=128 is some two hundred updates.
        sites = row["L"] ** (row["dim"] - 1) * row["T"] * (8 if row["hop2"] else 1)
        n = min(4000, max(128, study.pick(2**20, 2**24) // sites))
        run = study.run(f"direct-{seed}", "sample", n=n, seed=seed, **_point(row))
        rows.append(_compared(run, row["observables"], sampler="wolff"))
    exact = study.keep("mixed", lambda: baseline.general(study.work, MIXED, 500_000))
    for seed, sampler in enumerate(("hmc", "ddhmc", "wolff"), 50):
        settings = {"sampler": sampler, "n": study.pick(8192, 65536), "seed": seed} | MIXED
        rows.append(
            _compared(study.run(f"direct-{seed}", "sample", **settings), exact, sampler=sampler)
        )
    study.table("general_sample", rows)


def cascades(study: Study) -> None:
    """Cascades to the rows of general.json that a doubling reaches, and to three other points."""
    n, rows = study.pick(256, 2048), []
    cases = [(_point(x), x["observables"]) for x in baseline.general_rows() if x["L"] * x["T"] > 64]
    cases = [(point, exact) for point, exact in cases if (point["L"], point["T"]) != (32, 32)]
    cases += [(x | {"lam6": 0, "potential": sixth_power}, exact) for x, exact in cases if x["lam6"]]
    for seed, (point, exact) in enumerate([*cases, *((x, None) for x in OWN_POINTS)], 60):
        roots = {"cascade": {"root_L": 16}} if point["L"] == 32 else {}
        run = study.run(f"cascade-{seed}", "cascade", n=n, seed=seed, **point | roots)
        if exact is None:
            updates, there = study.pick(2000, 60000), point | run.couplings()
            sample = functools.partial(baseline.general, study.work, there, updates)
            exact = study.keep(f"general-{seed}", sample)
        rows.append(_compared(run, exact))
    study.table("general_cascade", rows)


if __name__ == "__main__":
    command_line(__doc__, {"direct": direct, "cascades": cascades})
