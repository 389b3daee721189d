"""Cascades against independent values: `python -m experiments.accuracy quick`."""

import functools
import math
from typing import Any

import phi4rg
from experiments import baseline, cascades
from experiments.study import Row, Study, command_line
from phi4rg.analysis import plots
from phi4rg.results.runs import Run


def _rows(name: str, run: Run, size: int, reference: dict[str, Any]) -> list[Row]:
    level: Any = run.levels[size]
    rows = []
    head = {"run": name, "lam": run.lam, "kappa": level["kappa"], "root_L": min(run.levels)}
    head |= {key: level[key] for key in ("L", "n", "sweeps")}
    for observable in baseline.COMPARED:
        ours, theirs = level["observables"][observable], reference[observable]
        pull = (ours["value"] - theirs["value"]) / math.hypot(ours["error"], theirs["error"])
        rows.append(head | {"observable": observable, "ours": ours, "reference": theirs})
        rows[-1]["pull"] = pull
    return rows


def against_table(study: Study) -> None:
    """Every point of the reference table that a cascade can reach."""
    n = study.pick(300, 4000)
    runs = {
        "paper": cascades.wide(study),
        "default": cascades.default(study),
        "kappa=0.33": study.run("k33", "cascade", L=64, kappa=0.33, n=n, seed=11, store="none"),
        "kappa=0.32": study.run("k32", "cascade", L=32, kappa=0.32, n=n, seed=12, store="none"),
        "3d": study.run("3d", "cascade", "critical3d", L=16, n=n, seed=13, store="none"),
    }
    rows = []
    for name, run in runs.items():
        for size in list(run.levels)[1:] or run.levels:
            if reference := baseline.tabulated(size, run.levels[size]["kappa"], run.dim):
                rows += _rows(name, run, size, reference)
    study.table("against_table", rows)


def against_cluster(study: Study) -> None:
    """Two upscalings in each phase, and at a lam for which everything has to be built."""
    points = {"symmetric": (0.337, 1.0), "broken": (0.342, 1.0), "lam=0.5": (0.3425, 0.5)}
    updates, rows = study.pick(1000, 20000), []
    for seed, (name, (kappa, lam)) in enumerate(points.items(), 21):
        n = study.pick(200, 12000 if name == "broken" else 4000)  # there G_pmin has a long tail
        settings = {"kappa": kappa, "lam": lam, "n": n, "seed": seed, "store": "none"}
        run = study.run(f"point-{seed}", "cascade", L=128, cascade={"root_L": 32}, **settings)
        sample = functools.partial(baseline.sampled, study.work, 128, (kappa, lam), updates)
        rows += _rows(name, run, 128, study.keep(f"cluster-{seed}", sample))
    study.table("against_cluster", rows)


def root_size(study: Study) -> None:
    """The error that is inherited from roots of each size.

    It is the roots' own distance from the Ising value, which the table knows well, plus the change
    over two doublings, which pairs of parent and child know well.
    """
    rows: list[Row] = []
    runs = {}
    for root, n in study.pick({8: 2000, 16: 500}, {8: 64000, 16: 16000, 32: 8000}).items():
        settings = {"L": 4 * root, "n": n, "seed": root, "cascade": {"root_L": root}}
        runs[root] = study.run(f"root-{root}", "cascade", store="none", **settings)
    for root, run in (runs | ({64: cascades.default(study)} if study.full else {})).items():
        below, above = run.observables(root), run.observables(4 * root)
        rows.append({"root_L": root, "n": run.levels[4 * root]["n"]})
        for name in ("U4", "xi_over_L"):
            own = (baseline.tabulated(root) or {})[name]
            change: Any = phi4rg.estimate(above[name] - below[name])
            value = own["value"] - getattr(phi4rg.ISING[2], name) + change["value"]
            error = math.hypot(own["error"], change["error"])
            rows[-1] |= {f"{name}_change": change, name: {"value": value, "error": error}}
    study.table("root_size", rows)


def kappa_sweep(study: Study) -> None:
    """The curves of a sweep at L=256."""
    for index, kappa in enumerate((0.336, 0.338, 0.340301, 0.342)):
        study.run(f"sweep/{index}", "cascade", kappa=kappa, n=study.pick(64, 512))
    analysis = study.run("sweep-analysis", "analyze", input=study.work / "sweep")
    study.figure("kappa_sweep", plots.curves(analysis.summary))


PARTS = {
    "table": against_table,
    "cluster": against_cluster,
    "roots": root_size,
    "sweep": kappa_sweep,
}

if __name__ == "__main__":
    command_line(__doc__, PARTS)
