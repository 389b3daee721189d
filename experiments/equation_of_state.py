"""Test the connected susceptibility, the exponent delta, free energies, and `precision`.

Command: python -m experiments.equation_of_state quick
"""

import itertools
import math
from typing import Any

import numpy as np

import phi4rg
from experiments import baseline
from experiments.study import Row, Study, command_line, pull, value_and_error
from phi4rg.analysis import plots

_FIRST_SEED = 7100
_ISOTHERM_SIZES = (32, 64, 128)
_ISOTHERM_FIELDS = (0.001, 0.002, 0.004, 0.008, 0.016)
_ISING_DELTA = 15
_SLOPE_FIELDS = (0.018, 0.02, 0.022)
_FREE_SIZE = 16
_FREE_KAPPAS = (0.2, 0.21)
_TARGET = 0.02
_STOPPED_SIZE = 32


def _sweep(study: Study, folder: str, jobs: list[dict[str, Any]], first_seed: int) -> Any:
    """Sample each job with a seed of its own, and open them all as one sweep."""
    for seed, settings in enumerate(jobs, first_seed):
        study.run(f"{folder}/{seed}", "sample", seed=seed, store="none", **settings)
    return phi4rg.load(study.work / folder)


def _compared(quantity: str, ours: Any, expected: Any) -> Row:
    return {"quantity": quantity, "ours": ours, "expected": expected, "pull": pull(ours, expected)}


def _slope_of_m(study: Study) -> Row:
    """Compare chi_connected with the difference of m between two other, independent jobs."""
    n = study.pick(2000, 32000)
    jobs = [{"L": 32, "h": h, "n": n} for h in _SLOPE_FIELDS]
    sweep = _sweep(study, "slope", jobs, _FIRST_SEED)
    low, middle, high = (sweep.observables(h=h) for h in _SLOPE_FIELDS)
    slope = (high["m"] - low["m"]) / (_SLOPE_FIELDS[-1] - _SLOPE_FIELDS[0])
    chi = phi4rg.estimate(middle["chi_connected"])
    return _compared("chi_connected against dm/dh", chi, phi4rg.estimate(slope))


def _delta(study: Study) -> Row:
    points = itertools.product(_ISOTHERM_SIZES, _ISOTHERM_FIELDS)
    jobs = [{"L": size, "h": h, "n": study.pick(200, 1000)} for size, h in points]
    summary = _sweep(study, "isotherm", jobs, _FIRST_SEED + 100).summary
    study.figure("isotherm", plots.collapse(summary))
    delta = summary["sweep"]["delta"]
    ours = value_and_error(delta["value"], delta["error"])
    return _compared("delta", ours, value_and_error(_ISING_DELTA, 0))


def _free_energy_of_free_field(kappa: float) -> float:
    """Return -log Z at lam = 0, up to a constant: half the sum of log(1 - 2 kappa sum cos p)."""
    cosines = np.cos(2 * np.pi * np.arange(_FREE_SIZE) / _FREE_SIZE)
    return float(np.log(1 - 2 * kappa * np.add.outer(cosines, cosines)).sum() / 2)


def _free_energy(study: Study) -> Row:
    n = study.pick(2000, 32000)
    jobs = [{"L": _FREE_SIZE, "lam": 0, "kappa": kappa, "n": n} for kappa in _FREE_KAPPAS]
    sweep = _sweep(study, "free", jobs, _FIRST_SEED + 200)
    ours = phi4rg.estimate(sweep.curve().free_energy_difference(*_FREE_KAPPAS))
    start, end = map(_free_energy_of_free_field, _FREE_KAPPAS)
    return _compared("free-energy difference", ours, value_and_error(end - start, 0))


def known_values(study: Study) -> None:
    """Compare the results of three sweeps with what they must be."""
    study.table("equation_of_state", [_slope_of_m(study), _delta(study), _free_energy(study)])


def stopping(study: Study) -> None:
    """Draw chi to 2% with many seeds, and compare their mean with the table of cluster.c."""
    exact = baseline.tabulated(_STOPPED_SIZE)["chi"]
    results = []
    counts = []
    for seed in range(_FIRST_SEED + 300, _FIRST_SEED + 300 + study.pick(20, 100)):
        settings: dict[str, Any] = {"L": _STOPPED_SIZE, "store": "none", "progress": False}
        run = study.run(f"stop-{seed}", "sample", precision={"chi": _TARGET}, seed=seed, **settings)
        results.append(run.levels[_STOPPED_SIZE]["observables"]["chi"])
        counts.append(run.levels[_STOPPED_SIZE]["n"])
    values, errors = (np.array([x[part] for x in results]) for part in ("value", "error"))
    percent = 100 / exact["value"]
    error_of_mean = math.hypot(values.std(ddof=1) / math.sqrt(len(values)), exact["error"])
    row = {
        "seeds": len(values),
        "fewest_n": min(counts),
        "most_n": max(counts),
        "smallest_error_percent": float(100 * (errors / values).min()),
        "largest_error_percent": float(100 * (errors / values).max()),
        "bias_percent": value_and_error(
            percent * (values.mean() - exact["value"]), percent * error_of_mean
        ),
        "width_of_pulls": float(((values - exact["value"]) / errors).std(ddof=1)),
    }
    study.table("stopping", [row])


if __name__ == "__main__":
    command_line(__doc__, {"values": known_values, "stopping": stopping})
