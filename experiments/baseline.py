"""The compiled cluster algorithms in reference/, and their tables of independent values."""

import json
import os
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import phi4rg
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.geometry import level_shape
from phi4rg.lattice.measure import MEASURED

REFERENCE = Path(__file__).parent / "reference"
COMPARED = ("phi2", "phi4", "G10", "action_density", "abs_m", "chi", "G_pmin", "U4", "xi_over_L")
GENERAL = ("m", "phi2", "phi4", "G10", "action_density", "abs_m", "chi", "U4")
POINT = ("dim", "L", "T", "kappa", "lam", "lam6", "h", "hop2")  # the arguments of general.c
WARM_UP = 500  # updates that cluster.c discards
_ROW = ("m", "phi2", "phi4", "G10", "action_density", "G_pmin")


def tabulated(size: int, kappa: float = 0.340301, dim: int = 2) -> dict[str, Any] | None:
    """The table's estimates at this point, if it has any."""
    for row in json.loads((REFERENCE / "table.json").read_text())["rows"]:
        if (row["dim"], row["L"], row["kappa"]) == (dim, size, kappa):
            return {k: {"value": v, "error": e} for k, (v, e) in row["observables"].items()}
    return None


def general_rows() -> list[dict[str, Any]]:
    """The rows of general.json, with their observables as estimates."""
    rows = json.loads((REFERENCE / "general.json").read_text())["rows"]
    for row in rows:
        row["observables"] = {
            k: {"value": v, "error": e} for k, (v, e) in row["observables"].items()
        }
    return rows


def compiled(work: Path, name: str) -> Path:
    """One of the programs, built on first use."""
    program, compiler = (work / name).absolute(), os.environ.get("CC", "cc")
    if not program.exists():
        if not shutil.which(compiler):
            raise phi4rg.UserError(f"{name}.c needs a C compiler; install {compiler}, or set CC")
        work.mkdir(parents=True, exist_ok=True)
        flags = ["-O3", "-march=native", *["-ffast-math"] * (name == "tuned")]
        subprocess.run(
            [compiler, *flags, REFERENCE / f"{name}.c", "-o", program, "-lm"], check=True
        )
    return program


def on_every_core(work: Path, name: str, *arguments: Any) -> list[list[str]]:
    """One command for each core, with a seed of its own after these arguments."""
    program, seeds = compiled(work, name), range(1, 1 + len(jax.devices("cpu")))
    return [list(map(str, [program, *arguments, seed])) for seed in seeds]


def commands(work: Path, size: int, theory: Any, n: int, skip: int) -> list[list[str]]:
    """cluster.c: `n` measurements, `skip` updates apart."""
    return on_every_core(work, "cluster", 2, size, *theory, n, skip)


def columns_of(runs: list[list[str]], width: int) -> dict[str, np.ndarray]:
    """The rows that these commands print, by name; m stands in for what they do not measure."""
    with ThreadPoolExecutor() as pool:
        rows = np.frombuffer(b"".join(pool.map(subprocess.check_output, runs))).reshape(-1, width)
    return dict.fromkeys(MEASURED, rows[:, 0]) | dict(zip(_ROW, rows.T, strict=False))


def _estimates(runs: list[list[str]], width: int, shape: Shape, names: Sequence[str]) -> Any:
    results = phi4rg.estimates(columns_of(runs, width), shape, len(shape))
    return {name: results[name] for name in names}


def sampled(work: Path, size: int, theory: Any, n: int) -> dict[str, Any]:
    """Estimates from `n` updates of cluster.c on each core; tau_int is in updates."""
    return _estimates(commands(work, size, theory, n, 1), len(_ROW), (size, size), COMPARED)


def general(work: Path, point: Mapping[str, Any], n: int, skip: int = 1) -> dict[str, Any]:
    """Estimates from `n` rows of general.c on each core, `skip` updates apart."""
    runs = on_every_core(work, "general", *(point.get(key, 0) for key in POINT), n, skip)
    return _estimates(runs, 6 + point["T"] // 2, level_shape(point, point["dim"]), GENERAL)
