"""Test a fixed magnetization against conserved.c, and time it.

Run nothing else beside the part `cost`.

Command: python -m experiments.conserved quick
"""

import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import phi4rg
from experiments import baseline, timing, yardstick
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
from phi4rg.analysis.means import tau_int
from phi4rg.rg.universality import universality_class

_FIRST_SEED = 6100
# vector.json has no row whose m is not 0, so conserved.c is run for these.
_POLARIZED_POINTS = (
    {"dim": 3, "L": 32, "kappa": 0.1875483, "lam": 1.1, "magnetization": 0.15},
    {"dim": 2, "L": 64, "kappa": 0.340301, "lam": 1.0, "magnetization": -0.55},
)
_MODEL_B_SIZE = 64
_UPDATES_BETWEEN_EXACT_FIELDS = 8
_EXACT_SEEDS = (7, 8)
# Local exchanges are too slow to be measured at the full size.
_LOCAL_SIZES = (8, 16)
_SWAPPED_SIZES = (8, 16, 32)


def _exact_means(study: Study, point: Mapping[str, Any]) -> dict[str, ValueAndError]:
    updates = study.pick(2**25, 2**29) // point["L"] ** point["dim"]
    commands = baseline.conserved_commands(study.work, point, n=updates, skip=1)
    rows = baseline.printed_rows(commands, baseline.VECTOR_ROW_LENGTH)
    means = vector.summarize(rows, dict(point))
    return {name: value_and_error(*pair) for name, pair in means.items()}


def compared_rows(study: Study) -> None:
    """Compare both stages with conserved.c, at the rows of vector.json and where m is not 0."""
    points = baseline.conserved_rows()
    for index, couplings in enumerate(_POLARIZED_POINTS):
        means = study.cached(f"exact-conserved-{index}", _exact_means, study, couplings)
        points.append({**couplings, "observables": means})
    rows = []
    cases = [(point, stage) for point in points for stage in ("sample", "cascade")]
    for seed, (point, stage) in enumerate(cases, _FIRST_SEED):
        settings = {name: point[name] for name in baseline.CONSERVED_ARGUMENTS}
        run = study.run(f"conserved-{seed}", stage, n=study.pick(200, 1000), seed=seed, **settings)
        ours: Any = run.levels[point["L"]]["observables"]
        pulls = {name: pull(ours[name], exact) for name, exact in point["observables"].items()}
        worst = max(pulls, key=lambda name: abs(pulls[name]))
        m = np.concatenate([x.reshape(len(x), -1).mean(1, float) for x in run.fields().pieces()])
        rows.append(
            settings
            | {
                "stage": stage,
                "root_L": min(run.levels),
                "worst": worst,
                "pull": pulls[worst],
                "error_of_m": float(np.abs(m - point["magnetization"]).max()),
                "warnings": len(run.summary["warnings"]),
            }
        )
    study.table("conserved_rows", rows)


def _model_b_point(size: int) -> dict[str, Any]:
    """Return the arguments of conserved.c for `experiment=model_b`."""
    plan = phi4rg.stream("cascade", "model_b", L=_MODEL_B_SIZE, n=1, progress=False).plan
    return {"dim": 3, "L": size} | plan.top.couplings


def _exact_spectra(study: Study, point: Mapping[str, Any], seed: int) -> vector.Summary:
    """Apply vector.py to fields of conserved.c."""
    arguments = [point[name] for name in baseline.CONSERVED_ARGUMENTS]
    arguments += [study.pick(100, 1000), _UPDATES_BETWEEN_EXACT_FIELDS, seed]
    program = baseline.compiled(study.work, "conserved")
    with baseline.piped_fields(program, *arguments, BURN_IN="500") as path:
        return vector.describe(path, {**point, "N": 1, "h": 0})["observables"]


def model_b_spectra(study: Study) -> None:
    """Compare two doublings of `experiment=model_b` with conserved.c, in all of vector.py."""
    point = _model_b_point(_MODEL_B_SIZE)
    baseline.compiled(study.work, "conserved")

    def exact(seed: int) -> vector.Summary:
        return study.cached(f"exact-model-b-{seed}", _exact_spectra, study, point, seed)

    with ThreadPoolExecutor() as pool:
        repeats = list(pool.map(exact, _EXACT_SEEDS))
    settings: dict[str, Any] = {"L": _MODEL_B_SIZE, "n": study.pick(200, 2000), "store": "none"}
    run = study.run("model-b", "cascade", "model_b", seed=_FIRST_SEED + 100, **settings)
    study.table("model_b_spectra", deviation_rows(run.levels[point["L"]], mean_of_repeats(repeats)))


def _slowest_tau(
    study: Study, point: Mapping[str, Any], n: int, skip: int, local: str
) -> ValueAndError:
    """Return the largest tau_int of conserved.c's observables, in updates."""
    commands = baseline.conserved_commands(study.work, point, n=n, skip=skip)
    variables = {"LOCAL": local, "BURN_IN": str(200 * skip)}
    rows = baseline.printed_rows(commands, baseline.VECTOR_ROW_LENGTH, **variables)
    histories = np.moveaxis(rows.reshape(len(commands), n, -1), -1, 0)[2:]  # without m and m^2
    tau = max(tau_int(history) for history in histories)
    return value_and_error(skip * tau, skip * yardstick.tau_error(tau, len(commands) * n))


def _reference_taus(study: Study, point: Mapping[str, Any]) -> dict[str, ValueAndError]:
    """Return tau_int of conserved.c at the point's size, and of its local exchanges at others."""
    taus = {"clusters": _slowest_tau(study, point, study.pick(300, 3000), skip=1, local="0")}
    for size in _LOCAL_SIZES:
        skip = size**4 // 2**11
        n = study.pick(1000, 8000)
        taus[f"local {size}"] = _slowest_tau(study, {**point, "L": size}, n, skip, local="1")
    return taus


def _updates(study: Study, point: Mapping[str, Any], local: str) -> timing.Contender:
    """Return conserved.c on all cores as a contender. Its unit is a lattice's update."""
    count = study.pick(10, 50)
    commands = baseline.conserved_commands(study.work, point, n=0, skip=1)

    def contender() -> float:
        yardstick.run_side_by_side(commands, BURN_IN=str(count), LOCAL=local)
        return len(commands) * count

    return contender


def configuration_cost(study: Study) -> None:
    """Time an independent configuration of `experiment=model_b`, beside the other ways to one."""
    point = _model_b_point(_MODEL_B_SIZE)
    taus = study.cached("conserved-taus", _reference_taus, study, point)
    fields_per_turn = study.pick(64, 256)
    with tempfile.TemporaryDirectory() as folder:
        contenders = {
            name: timing.growing_cascade(Path(folder, name), fields_per_turn, name, L=point["L"])
            for name in ("model_b", "model_a")
        }
        contenders |= {
            "clusters": _updates(study, point, "0"),
            "local": _updates(study, point, "1"),
        }
        seconds = timing.seconds_per_unit(contenders, rounds=3)

    # The dynamic exponent of Model B is 4 - eta.
    largest = max(_LOCAL_SIZES)
    growth = (point["L"] / largest) ** (4 - universality_class(3).eta)
    local_tau = {part: growth * x for part, x in taus[f"local {largest}"].items()}

    def row(method: str, cost: float, tau: ValueAndError | None = None) -> Row:
        return {
            "method": method,
            "ns_per_site": timing.NANOSECONDS_PER_SECOND * cost / point["L"] ** 3,
            "over_model_b": cost / seconds["model_b"],
        } | ({"tau_int": tau} if tau else {})

    rows = [row(f"cascade of {name}", seconds[name]) for name in ("model_b", "model_a")]
    for method, name, tau in (
        ("conserved.c", "clusters", taus["clusters"]),
        ("local exchanges, extrapolated", "local", local_tau),
    ):
        rows.append(row(method, 2 * tau["value"] * seconds[name], tau))
    rows += [
        {"method": f"local exchanges at L={x}", "tau_int": taus[f"local {x}"]} for x in _LOCAL_SIZES
    ]
    study.table("model_b_cost", rows)


def slowing_down(study: Study) -> None:
    """Measure how tau_int of the package's exact sampler grows with L, for `experiment=model_b`."""
    rows = []
    for seed, size in enumerate(_SWAPPED_SIZES, _FIRST_SEED + 200):
        chains = {"thin": 1, "burn_in": 200, "chain_length": 2048}
        settings: dict[str, Any] = {"L": size, "sample": chains, "store": "none", "seed": seed}
        n = study.pick(4096, 16384)
        run = study.run(f"model-b-chain-{size}", "sample", "model_b", n=n, **settings)
        columns = run.measurements()
        names = ("G_pmin", "phi2", "action_density")
        tau = max(tau_int(columns[name].reshape(-1, chains["chain_length"])) for name in names)
        rows.append({"L": size, "tau_int": value_and_error(tau, yardstick.tau_error(tau, n))})
    study.table("model_b_slowing", rows)


if __name__ == "__main__":
    parts = {
        "rows": compared_rows,
        "spectra": model_b_spectra,
        "cost": configuration_cost,
        "slowing": slowing_down,
    }
    command_line(__doc__, parts)
