"""Test fields with several components against vector.c, and against published critical points.

`vector_cost.py` times them.

Command: python -m experiments.vectors quick
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import phi4rg
from experiments import baseline
from experiments.actions import CHIRAL_POINT
from experiments.exact import mean_of_repeats
from experiments.reference import vector
from experiments.study import (
    Row,
    Study,
    ValueAndError,
    command_line,
    deviation_rows,
    pull,
    value_and_error,
)
from phi4rg.results.runs import Run

_FIRST_SEED = 5100
_SAMPLERS = ("hmc", "ddhmc", "wolff")
_CASCADE_SIZE = 32
_FURTHER_POINTS = (
    {"components": 2, "lam": 2.1, "kappa": 0.258, "h": 0},
    {"components": 3, "lam": 4.5, "kappa": 0.343119, "h": 0.002},
    {"components": 3, "lam": 4.5, "kappa": 0.338, "h": 0},
)

# How vector.c makes the exact fields of the chiral action at L=64.
_EXACT_FIELDS = 4000
_UPDATES_BETWEEN_EXACT_FIELDS = 6
_EXACT_OVERRELAXATIONS = 8
_EXACT_SEEDS = range(7, 13)

# lam and the published kappa_cr by the number of components. docs/components.md has the sources.
_PUBLISHED_CRITICAL_POINT = {2: (2.1, 0.2545752), 4: (12.5, 0.454759)}
_SWEPT_SIZES = (8, 16, 32)
_RELATIVE_HALF_WIDTH_OF_SWEEP = 0.003


def _settings_of(point: Mapping[str, Any]) -> dict[str, Any]:
    return {name: point[name] for name in ("components", *baseline.VECTOR_ARGUMENTS)}


def _compared(run: Run, point: Mapping[str, Any]) -> Row:
    """Return a point's settings, and the quantity in which a run is furthest from vector.c."""
    ours: Any = run.levels[point["L"]]["observables"]
    exact = point["observables"]
    pulls = {name: pull(ours[name], exact[name]) for name in exact}
    worst = max(pulls, key=lambda name: abs(pulls[name]))
    percent = 100 / abs(exact["chi"]["value"])
    chi_deviation = ours["chi"]["value"] - exact["chi"]["value"]
    chi_error = math.hypot(ours["chi"]["error"], exact["chi"]["error"])
    return _settings_of(point) | {
        "sweeps": run.levels[point["L"]]["sweeps"],
        "worst": worst,
        "pull": pulls[worst],
        "chi_percent": value_and_error(percent * chi_deviation, percent * chi_error),
        "warnings": len(run.summary["warnings"]),
    }


def sampled_rows(study: Study) -> None:
    """Compare `stage=sample` with each row of vector.json, and each sampler with one in a field."""
    points = baseline.vector_rows()
    in_a_field = min((point for point in points if point["h"]), key=lambda point: point["L"])
    cases = [(point, "wolff") for point in points if point is not in_a_field]
    cases += [(in_a_field, sampler) for sampler in _SAMPLERS]
    rows = []
    for seed, (point, sampler) in enumerate(cases, _FIRST_SEED):
        n = study.pick(250, 16000 if point["dim"] == 2 else 1000)  # those fields cost little
        settings = _settings_of(point) | {"sampler": sampler, "store": "none"}
        run = study.run(f"vector-sample-{seed}", "sample", n=n, seed=seed, **settings)
        rows.append({"sampler": sampler} | _compared(run, point))
    study.table("vector_samples", rows)


def cascaded_rows(study: Study) -> None:
    """Compare the default cascade with each row of vector.json in three dimensions at L=32."""
    points = [row for row in baseline.vector_rows() if (row["dim"], row["L"]) == (3, _CASCADE_SIZE)]
    rows = []
    for seed, point in enumerate(points, _FIRST_SEED + 100):
        n = study.pick(200, 2000)
        settings = _settings_of(point) | {"store": "none"}
        run = study.run(f"vector-cascade-{seed}", "cascade", n=n, seed=seed, **settings)
        rows.append(_compared(run, point))
    study.table("vector_cascades", rows)


def _exact_means(study: Study, point: Mapping[str, Any]) -> dict[str, ValueAndError]:
    updates = study.pick(1000, 10000)
    commands = baseline.vector_commands(study.work, point, n=updates, skip=1)
    rows = baseline.printed_rows(commands, baseline.VECTOR_ROW_LENGTH, OVER="4")
    means = vector.summarize(rows, dict(point))
    return {name: value_and_error(*pair) for name, pair in means.items()}


def further_points(study: Study) -> None:
    """Compare cascades with vector.c at couplings that no choice of the package was made on."""
    rows = []
    for seed, couplings in enumerate(_FURTHER_POINTS, _FIRST_SEED + 150):
        point: dict[str, Any] = {"dim": 3, "L": _CASCADE_SIZE} | couplings
        n = study.pick(200, 2000)
        run = study.run(f"vector-cascade-{seed}", "cascade", n=n, seed=seed, store="none", **point)
        exact = study.cached(f"exact-vector-{seed}", _exact_means, study, point)
        rows.append(_compared(run, point | {"observables": exact}))
    study.table("vector_further_points", rows)


def _exact_chiral_spectra(study: Study, seed: int) -> vector.Summary:
    """Apply vector.py to fields of vector.c."""
    program = baseline.compiled(study.work, "vector", CHIRAL_POINT["components"])
    count = study.pick(_EXACT_FIELDS // 20, _EXACT_FIELDS)
    arguments = [CHIRAL_POINT[name] for name in baseline.VECTOR_ARGUMENTS]
    arguments += [count, _UPDATES_BETWEEN_EXACT_FIELDS, seed]
    point = CHIRAL_POINT | {"N": CHIRAL_POINT["components"]}
    with baseline.piped_fields(program, *arguments, OVER=str(_EXACT_OVERRELAXATIONS)) as path:
        described = vector.describe(path, point)
    return described["observables"]


def chiral_spectra(study: Study) -> None:
    """Compare two doublings of the chiral action with vector.c, in each quantity of vector.py."""
    size = CHIRAL_POINT["L"]
    n = study.pick(100, 12000)
    seed = _FIRST_SEED + 200
    run = study.run("vector-chiral", "cascade", "chiral", L=size, n=n, seed=seed, store="none")
    repeats = [
        study.cached(f"exact-chiral-{exact_seed}", _exact_chiral_spectra, study, exact_seed)
        for exact_seed in _EXACT_SEEDS
    ]
    exact = mean_of_repeats(repeats)
    del exact["m"]  # It vanishes by symmetry, and so has no relative deviation.
    study.table("chiral_spectra", deviation_rows(run.levels[size], exact))


def critical_points(study: Study) -> None:
    """Locate kappa_cr by a sweep of `stage=sample` on both sides of the published value."""
    rows: list[Row] = []
    for components, (lam, published) in _PUBLISHED_CRITICAL_POINT.items():
        folder = f"vector-sweep-{components}"
        sides = (1 - _RELATIVE_HALF_WIDTH_OF_SWEEP, 1 + _RELATIVE_HALF_WIDTH_OF_SWEEP)
        kappas = [round(side * published, 4) for side in sides]
        settings: dict[str, Any] = {"dim": 3, "components": components, "lam": lam, "store": "none"}
        jobs = itertools.product(_SWEPT_SIZES, kappas)
        for seed, (size, kappa) in enumerate(jobs, _FIRST_SEED + 300):
            name = f"{folder}/{size}-{kappa}"
            n = study.pick(500, 2000)
            study.run(name, "sample", L=size, kappa=kappa, n=n, seed=seed, **settings)
        sweep = phi4rg.load(study.work / folder).summary["sweep"]
        rows.append(
            {
                "components": components,
                "kappa_cr": sweep["critical"],
                "published": str(published),
                "pull": pull(sweep["critical"], value_and_error(published, 0)),
                "nu": sweep["nu"],
            }
        )
    study.table("vector_critical_points", rows)


if __name__ == "__main__":
    parts = {
        "samples": sampled_rows,
        "cascades": cascaded_rows,
        "further": further_points,
        "spectra": chiral_spectra,
        "critical": critical_points,
    }
    command_line(__doc__, parts)
