"""The compiled cluster algorithm in reference/, and its table of independent values."""

import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import phi4rg
from phi4rg.lattice.measure import MEASURED

REFERENCE = Path(__file__).parent / "reference"
COMPARED = ("phi2", "phi4", "G10", "action_density", "abs_m", "chi", "G_pmin", "U4", "xi_over_L")
WARM_UP = 500  # updates that the program discards
_ROW = ("m", "phi2", "phi4", "G10", "action_density", "G_pmin")


def tabulated(size: int, kappa: float = 0.340301, dim: int = 2) -> dict[str, Any] | None:
    """The table's estimates at this point, if it has any."""
    for row in json.loads((REFERENCE / "table.json").read_text())["rows"]:
        if (row["dim"], row["L"], row["kappa"]) == (dim, size, kappa):
            return {k: {"value": v, "error": e} for k, (v, e) in row["observables"].items()}
    return None


def commands(work: Path, size: int, theory: Any, n: int, skip: int) -> list[list[str]]:
    """One command for each core: `n` measurements, `skip` updates apart."""
    program, compiler = (work / "cluster").absolute(), os.environ.get("CC", "cc")
    if not program.exists():
        if not shutil.which(compiler):
            raise phi4rg.UserError(f"cluster.c needs a C compiler; install {compiler}, or set CC")
        work.mkdir(parents=True, exist_ok=True)
        flags = ["-O3", "-march=native", REFERENCE / "cluster.c", "-o", program, "-lm"]
        subprocess.run([compiler, *map(str, flags)], check=True)
    seeds = range(1, 1 + len(jax.devices("cpu")))
    return [list(map(str, [program, 2, size, *theory, n, skip, seed])) for seed in seeds]


def sampled(work: Path, size: int, theory: Any, n: int) -> dict[str, Any]:
    """Estimates from `n` updates on each core; tau_int is in updates."""
    with ThreadPoolExecutor() as pool:
        output = b"".join(pool.map(subprocess.check_output, commands(work, size, theory, n, 1)))
    rows = np.frombuffer(output).reshape(-1, len(_ROW))
    columns = dict.fromkeys(MEASURED, rows[:, 0]) | dict(zip(_ROW, rows.T, strict=True))
    results = phi4rg.estimates(columns, size, 2)
    return {name: results[name] for name in COMPARED}
