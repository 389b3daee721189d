"""Measure the false alarms, the power and the cost of the checks for damaged fields.

Command: python -m experiments.data_checks quick
"""

import collections
import itertools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import phi4rg
from experiments.study import Row, Study, command_line
from phi4rg.analysis.checks import data
from phi4rg.analysis.checks.base import Level
from phi4rg.engine.spoilt_fields import refuse_spoilt_fields
from phi4rg.results.runs import Run
from phi4rg.store.damaged_fields import refuse_damaged_fields

_CHECKS_OF_DATA = ("distinct fields", "single fields")
_N = 512
_THEORIES: list[Row] = [
    {"L": 4, "kappa": 0.34},
    {"L": 8, "kappa": 0.15},
    {"L": 8, "kappa": 0.45},
    {"L": 16, "kappa": 0.34},
    {"L": 32, "kappa": 0.34},
    {"L": 8, "kappa": 0.2, "lam": 0},
    {"L": 16, "kappa": 0.2586, "lam": 0.0067},
    {"L": 8, "kappa": 0.24, "lam": 10},
    {"L": 8, "T": 16, "kappa": 0.37, "hop2": -0.0625, "lam6": 0.1, "h": 0.01},
    {"L": 8, "dim": 3, "kappa": 0.1875, "lam": 1.1},
]
_ONE_CHAIN = {"thin": 1, "chain_length": _N, "burn_in": 3000}
_SAMPLINGS: dict[str, Row] = {
    "independent": {},
    "autocorrelated": {"sampler": "hmc", "hmc": {"dt": 0.01}, "sample": _ONE_CHAIN},
    "rejections": {"sampler": "hmc", "hmc": {"acceptance": 0.4}, "sample": _ONE_CHAIN},
    "rejections in domains": {"sampler": "ddhmc", "hmc": {"acceptance": 0.4}, "sample": _ONE_CHAIN},
}
# Each seed's fields are stored with so many decimals, as a text file would have them.
_DECIMALS_BY_SEED = (None, 6, 4, 3, 2)


def _restarted(fields: np.ndarray) -> np.ndarray:
    """Repeat the last tenth of the first half, as a restart from a checkpoint does."""
    middle = len(fields) // 2
    return np.concatenate([fields[:middle], fields[middle - len(fields) // 10 :]])


def _half_written(fields: np.ndarray) -> np.ndarray:
    damaged = fields.copy()
    damaged[-1, len(fields[-1]) // 2 :] = 0
    return damaged


def _with_stale_memory(fields: np.ndarray) -> np.ndarray:
    damaged = fields.copy()
    damaged[-1] = np.random.default_rng(0).uniform(-10, 10, fields.shape[1:])
    return damaged


_TREATMENTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "good": lambda fields: fields,
    "restarted": _restarted,
    "half written": _half_written,
    "stale memory": _with_stale_memory,
}


def _is_flagged(study: Study, run: Run, fields: np.ndarray) -> bool:
    """Analyze fields as another code's file, and tell whether a check of the data objects."""
    with tempfile.TemporaryDirectory(dir=study.work) as folder:
        path = Path(folder) / "fields.npy"
        np.save(path, fields)
        settings: Row = run.couplings() | {"dim": run.dim, "T": fields.shape[-1]}
        layout = "n" + "L" * run.dim
        try:
            analysis = phi4rg.run_stage(
                "analyze",
                experiment=None,
                input=path,
                input_layout=layout,
                out=Path(folder) / "out",
                plots=False,
                progress=False,
                **settings,
            )
        except phi4rg.UserError:
            return True
    checks = analysis.summary["checks"]
    return any(x["status"] == "failed" and x["name"] in _CHECKS_OF_DATA for x in checks)


def alarms(study: Study) -> None:
    """Count the ensembles that are refused or warned of, as they are and after some damage."""
    theories = study.pick(_THEORIES[:2], _THEORIES)
    seeds = range(study.pick(1, len(_DECIMALS_BY_SEED)))
    rows = []
    for sampling_index, (sampling, settings) in enumerate(_SAMPLINGS.items()):
        flagged = collections.Counter[str]()
        acceptances = []
        for (theory_index, theory), seed in itertools.product(enumerate(theories), seeds):
            run_seed = 1000 * sampling_index + 10 * theory_index + seed
            options = theory | settings | {"n": _N, "seed": run_seed, "progress": False}
            run = study.run(f"data-checks-{run_seed}", "sample", **options)
            acceptances.append(run.levels[theory["L"]]["acceptance"] or 0)
            decimals = _DECIMALS_BY_SEED[seed]
            fields = run.fields()[:] if decimals is None else np.round(run.fields()[:], decimals)
            for treatment, treat in _TREATMENTS.items():
                flagged[treatment] += _is_flagged(study, run, treat(fields))
        row: Row = {"sampling": sampling, "ensembles": len(acceptances)}
        row["acceptance"] = float(np.mean(acceptances))
        rows.append(row | {treatment: flagged[treatment] for treatment in _TREATMENTS})
    study.table("data_checks", rows)


def _seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _check_measurements(run: Run, columns: dict[int, dict[str, np.ndarray]], rows: int) -> None:
    """Do what a cascade does to check its data, with blocks of this many top-level fields."""
    for size, measured in columns.items():
        for start in range(0, len(measured["m"]), rows):
            block = {name: column[start : start + rows] for name, column in measured.items()}
            refuse_spoilt_fields(block, run.shape(size), "any")
    root = min(columns)
    theory = phi4rg.Action(**run.couplings(root))
    level = Level(run.levels[root], columns[root], theory, run.shape(root), levels=(), ladder=None)
    data.no_field_comes_back(level)
    data.no_field_stands_out(level)


def cost(study: Study) -> None:
    """Time the checks beside a default cascade whose code is compiled already."""
    n = study.pick(64, 512)
    with tempfile.TemporaryDirectory(dir=study.work) as folder:

        def cascade(name: str) -> Run:
            out = Path(folder) / name
            return phi4rg.run_stage("cascade", n=n, out=out, plots=False, progress=False)

        run = cascade("compiling")
        cascade_seconds = _seconds_of(lambda: cascade("timed"))
        columns = {size: run.measurements(size) for size in run.levels}
        fields = run.fields()[:]
    seconds = {
        "in a cascade": _seconds_of(lambda: _check_measurements(run, columns, rows=4)),
        "reading its fields": _seconds_of(lambda: refuse_damaged_fields(fields, Path(), 0)),
    }
    rows = [
        {"checks": name, "seconds": value, "percent of the cascade": 100 * value / cascade_seconds}
        for name, value in seconds.items()
    ]
    study.table("data_checks_cost", rows)


if __name__ == "__main__":
    command_line(__doc__, {"alarms": alarms, "cost": cost})
