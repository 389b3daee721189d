"""Measure the standard action's critical lattices for lam from 0.005 to 2.

They go into trajectory-2d.json and trajectory-3d.json in phi4rg/pretrained, and every running
ladder is derived from them. On two cores each dimension takes one to two hours. The same command
resumes.

Command: python -m experiments.trajectory [DIM ...]
"""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

import phi4rg
from experiments.actions import CRITICAL_THEORY
from experiments.study import command_line_by_dimension
from phi4rg.store.documents import write_json
from phi4rg.store.running_models import RUNNING_MODELS
from phi4rg.store.trajectories import lattice_to_json, save_trajectory
from phi4rg.tuning.critical_lattices import Statistics, lowest_matched_xi, measure_critical_lattice
from phi4rg.tuning.scan import Scan

_LOWEST_LAM, _HIGHEST_LAM = 0.005, 2.0
_LAM_COUNT = 14
_AS_SMALLER = {dim: lowest_matched_xi(dim, is_larger_of_pair=False) for dim in (2, 3)}
_AS_LARGER = {dim: lowest_matched_xi(dim, is_larger_of_pair=True) for dim in (2, 3)}
# By dimension and size.
_STATISTICS = {
    2: {
        8: Statistics(1_000_000),
        16: Statistics(500_000, 16_000, _AS_SMALLER[2]),
        32: Statistics(160_000, 8_000, _AS_SMALLER[2]),
        64: Statistics(80_000, 4_000, _AS_LARGER[2]),
    },
    3: {
        4: Statistics(1_000_000),
        8: Statistics(600_000, 24_000, _AS_SMALLER[3]),
        16: Statistics(200_000, 8_000, _AS_LARGER[3]),
        32: Statistics(50_000),
    },
}


def _measured_lams(dim: int) -> list[float]:
    """Return the shipped theory's lam, and Chebyshev's points in log lam, which suit a fit."""
    positions = (1 + np.cos(np.linspace(0, np.pi, _LAM_COUNT))) / 2
    lams = _LOWEST_LAM * (_HIGHEST_LAM / _LOWEST_LAM) ** positions
    return [float(CRITICAL_THEORY[dim].lam), *(float(f"{lam:.3g}") for lam in lams)]


def _measure(dim: int, lam: float, index: int) -> dict[str, Any]:
    """Measure one theory on the lattices of every size."""
    key = jax.random.fold_in(jax.random.key(dim), index)
    scan = Scan(key, phi4rg.Theory(0.0, lam), dim, n=_STATISTICS[dim][16].critical)
    kappa, _ = scan.bisect()
    lattices = []
    for size, statistics in _STATISTICS[dim].items():
        updates = scan.piloted_updates(size, kappa, "wolff")
        lattice = measure_critical_lattice(scan, size, kappa, statistics, updates)
        kappa = float(lattice.kappa[0])
        lattices.append(lattice_to_json(lattice))
    return {"lam": lam, "lattices": lattices}


def make_trajectory(dim: int, work: Path) -> None:
    """Measure every lam that the folder `work` does not hold yet, and write the shipped file."""
    theories = []
    for index, lam in enumerate(_measured_lams(dim)):
        path = work / f"{dim}d-lam{lam}.json"
        if not path.exists():
            write_json(path, _measure(dim, lam, index))
            print(f"dim={dim} lam={lam} is done", flush=True)
        theories.append(json.loads(path.read_text()))
    save_trajectory(dim, float(CRITICAL_THEORY[dim].lam), theories)


if __name__ == "__main__":
    command_line_by_dimension(__doc__, make_trajectory, RUNNING_MODELS, Path("runs/trajectory"))
