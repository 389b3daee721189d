"""Compare the observables of cascades with independent values from exact cluster algorithms.

Command: python -m experiments.accuracy quick
"""

import math
from typing import Any

import phi4rg
from experiments import baseline, cascades
from experiments.study import Row, Study, command_line, pull, value_and_error
from phi4rg.analysis import plots
from phi4rg.results.runs import Run
from phi4rg.rg.universality import universality_class

_THEORIES_BEYOND_THE_TABLE = {
    "symmetric": phi4rg.Theory(0.337, 1.0),
    "broken": phi4rg.Theory(0.342, 1.0),
    "lam=0.5": phi4rg.Theory(0.3425, 0.5),  # no fixed ladder is shipped for this lam
}
_SWEPT_KAPPAS = (0.336, 0.338, 0.340301, 0.342)


def _comparison_rows(name: str, run: Run, size: int, reference: dict[str, Any]) -> list[Row]:
    """Compare one level of a run with the reference, in a row for each observable."""
    level: Any = run.levels[size]
    return [
        {
            "run": name,
            "lam": run.lam,
            "kappa": level["kappa"],
            "root_L": min(run.levels),
            "L": level["L"],
            "n": level["n"],
            "sweeps": level["sweeps"],
            "observable": observable,
            "ours": level["observables"][observable],
            "reference": reference[observable],
            "pull": pull(level["observables"][observable], reference[observable]),
        }
        for observable in baseline.STANDARD_OBSERVABLES
    ]


def against_table(study: Study) -> None:
    """Compare at every point of the reference table that a cascade can reach."""
    n = study.pick(300, 4000)
    runs = {
        "paper": cascades.wide_paper_run(study),
        "default": cascades.default_run(study),
        "kappa=0.33": study.run("k33", "cascade", L=64, kappa=0.33, n=n, seed=11, store="none"),
        "kappa=0.32": study.run("k32", "cascade", L=32, kappa=0.32, n=n, seed=12, store="none"),
        "3d": study.run("3d", "cascade", "critical3d", L=16, n=n, seed=13, store="none"),
    }
    rows = []
    for name, run in runs.items():
        # The roots are exact, so they are compared only where the run has no other level.
        root_size, *upscaled_sizes = run.levels
        for size in upscaled_sizes or [root_size]:
            if reference := baseline.tabulated(size, run.levels[size]["kappa"], run.dim):
                rows += _comparison_rows(name, run, size, reference)
    study.table("against_table", rows)


def against_cluster(study: Study) -> None:
    """Compare two doublings with a new run of cluster.c, in each phase and at another lam."""
    size = 128
    cluster_updates = study.pick(1000, 20000)
    rows = []
    for seed, (name, theory) in enumerate(_THEORIES_BEYOND_THE_TABLE.items(), start=21):
        # In the broken phase G_pmin has a long tail, and needs more fields.
        n = study.pick(200, 12000 if name == "broken" else 4000)
        run = study.run(
            f"point-{seed}",
            "cascade",
            L=size,
            kappa=theory.kappa,
            lam=theory.lam,
            n=n,
            seed=seed,
            cascade={"root_L": 32},
            matching={"running": False},
            store="none",
        )
        reference = study.cached(
            f"cluster-{seed}", baseline.cluster_estimates, study.work, size, theory, cluster_updates
        )
        rows += _comparison_rows(name, run, size, reference)
    study.table("against_cluster", rows)


def _inherited_error_row(run: Run, root_size: int) -> Row:
    """Return how far U4 and xi / L are from their Ising values, two doublings above the roots.

    That is the roots' distance from the Ising value, which the table knows well, plus the change
    over two doublings, which pairs of parent and child know well.
    """
    top_size = 4 * root_size
    at_root = run.observables(root_size)
    at_top = run.observables(top_size)
    row: Row = {"root_L": root_size, "n": run.levels[top_size]["n"]}
    for name in ("U4", "xi_over_L"):
        exact_root = baseline.tabulated(root_size)[name]
        ising_value = getattr(universality_class(2), name)
        change: Any = phi4rg.estimate(at_top[name] - at_root[name])
        row[f"{name}_change"] = change
        row[name] = value_and_error(
            exact_root["value"] - ising_value + change["value"],
            math.hypot(exact_root["error"], change["error"]),
        )
    return row


def inherited_error(study: Study) -> None:
    """Measure the error that a cascade inherits from roots of each size."""
    counts_by_root = study.pick({8: 2000, 16: 500}, {8: 64000, 16: 16000, 32: 8000})
    runs = {}
    for root_size, n in counts_by_root.items():
        runs[root_size] = study.run(
            f"root-{root_size}",
            "cascade",
            L=4 * root_size,
            n=n,
            seed=root_size,
            cascade={"root_L": root_size},
            store="none",
        )
    if study.full:
        runs[64] = cascades.default_run(study)
    study.table("root_size", [_inherited_error_row(run, size) for size, run in runs.items()])


def kappa_sweep(study: Study) -> None:
    """Draw the observables of cascades to L=256 against kappa."""
    for index, kappa in enumerate(_SWEPT_KAPPAS):
        study.run(f"sweep/{index}", "cascade", kappa=kappa, n=study.pick(64, 512))
    analysis = study.run("sweep-analysis", "analyze", input=study.work / "sweep")
    study.figure("kappa_sweep", plots.curves(analysis.summary))


PARTS = {
    "table": against_table,
    "cluster": against_cluster,
    "roots": inherited_error,
    "sweep": kappa_sweep,
}

if __name__ == "__main__":
    command_line(__doc__, PARTS)
