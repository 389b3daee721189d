"""Compare the critical point and the exponents that a sweep over kappa finds with the known ones.

A sweep here is a set of runs at several kappas and sizes, and not the update of a sampler.

Command: python -m experiments.sweeps quick
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

import phi4rg
from experiments.actions import CRITICAL_KAPPA
from experiments.study import Row, Study, command_line
from phi4rg.analysis import plots
from phi4rg.rg.universality import universality_class


def _sweep_summary(
    study: Study, name: str, sizes: Sequence[int], kappas: Sequence[float], **settings: Any
) -> Any:
    """Sample every size at every kappa, and return the summary of all those runs together."""
    for size, kappa in itertools.product(sizes, kappas):
        study.run(f"{name}/{size}-{kappa}", "sample", L=size, kappa=kappa, store="none", **settings)
    return phi4rg.load(study.work / name).summary


def _estimates_and_pulls(summary: Any) -> Row:
    """Return a sweep's critical kappa and exponents, each with its pull from the known value."""
    ising = universality_class(summary["dim"])
    known_values = {
        "critical": CRITICAL_KAPPA[summary["dim"]],
        "nu": ising.nu,
        "gamma_over_nu": 2 - ising.eta,
    }
    row: Row = {}
    for name, known_value in known_values.items():
        estimate = summary["sweep"][name]
        row[name] = estimate
        row[f"{name}_pull"] = (estimate["value"] - known_value) / estimate["error"]
    return row


def against_known_values(study: Study) -> None:
    """Run the manual's sweep in two dimensions, and one in three."""
    n = study.pick(1000, 4000)
    sweep_2d = _sweep_summary(study, "critical-2d", (16, 32, 64), (0.336, 0.344), n=n)
    sizes_3d = study.pick((8, 16, 32), (16, 32, 64))
    sweep_3d = _sweep_summary(study, "critical-3d", sizes_3d, (0.1872, 0.1879), n=n, dim=3, lam=1.1)
    rows = [{"dim": sweep["dim"]} | _estimates_and_pulls(sweep) for sweep in (sweep_2d, sweep_3d)]
    study.table("critical_sweeps", rows)
    study.figure("critical_sweep", plots.curves(sweep_2d))


def pulls_over_seeds(study: Study) -> None:
    """Repeat a smaller sweep with many seeds. Right errors give pulls of mean 0 and width 1."""
    seeds = range(1, 1 + study.pick(4, 40))
    repeats = []
    for seed in seeds:
        summary = _sweep_summary(
            study, f"pulls/{seed}", (8, 16, 32), (0.332, 0.348), n=1000, seed=seed
        )
        repeats.append(_estimates_and_pulls(summary))
    rows: list[Row] = []
    for column in ("critical_pull", "nu_pull", "gamma_over_nu_pull"):
        pulls = np.array([repeat[column] for repeat in repeats])
        rows.append(
            {"of": column, "mean": pulls.mean(), "width": pulls.std(ddof=1), "seeds": len(seeds)}
        )
    study.table("critical_pulls", rows)


if __name__ == "__main__":
    command_line(__doc__, {"known": against_known_values, "pulls": pulls_over_seeds})
