"""The independent values that the experiments compare with. This module has no command.

They come from the exact cluster algorithms in reference/, either from their stored tables or from
a new run. cluster.c and tuned.c sample the standard action, general.c samples the wider family,
vector.c samples fields with several components, and conserved.c those of one magnetization.
"""

import contextlib
import json
import os
import shutil
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import phi4rg
from experiments.actions import CRITICAL_KAPPA, CRITICAL_THEORY
from experiments.study import ValueAndError, value_and_error
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.geometry import level_shape
from phi4rg.lattice.measure import MEASURED

Command = list[str]

REFERENCE = Path(__file__).parent / "reference"
_SHARED_OBSERVABLES = ("phi2", "phi4", "G10", "action_density", "abs_m", "chi")
STANDARD_OBSERVABLES = (*_SHARED_OBSERVABLES, "G_pmin", "U4", "xi_over_L")
_GENERAL_OBSERVABLES = ("m", *_SHARED_OBSERVABLES, "U4")
# The first arguments of general.c, which fix the lattice and the action.
GENERAL_ARGUMENTS = ("dim", "L", "T", "kappa", "lam", "lam6", "h", "hop2")
VECTOR_ARGUMENTS = ("dim", "L", "kappa", "lam", "h")  # likewise, of vector.c
CONSERVED_ARGUMENTS = ("dim", "L", "kappa", "lam", "magnetization")  # and of conserved.c
VECTOR_ROW_LENGTH = 7  # of both
# What cluster.c and tuned.c print of each field. general.c has C(t) in place of the last.
_PRINTED_COLUMNS = ("m", "phi2", "phi4", "G10", "action_density", "G_pmin")


def _table_rows(file_name: str) -> list[dict[str, Any]]:
    """Read a table, and turn each observable's pair [value, error] into an estimate."""
    rows = json.loads((REFERENCE / file_name).read_text())["rows"]
    for row in rows:
        pairs = row["observables"]
        row["observables"] = {name: value_and_error(*pair) for name, pair in pairs.items()}
    return rows


def tabulated(
    size: int, kappa: float = CRITICAL_KAPPA[2], dim: int = 2
) -> dict[str, ValueAndError]:
    """Return the estimates of table.json at this point. If it has none, the result is empty."""
    for row in _table_rows("table.json"):
        if (row["dim"], row["L"], row["kappa"]) == (dim, size, kappa):
            return row["observables"]
    return {}


def general_rows() -> list[dict[str, Any]]:
    """Return the rows of general.json. Each has the `GENERAL_ARGUMENTS`, and `observables`."""
    return _table_rows("general.json")


def vector_rows() -> list[dict[str, Any]]:
    """Return the rows of vector.json with a free magnetization. N is named `components`."""
    rows = [row for row in _table_rows("vector.json") if "magnetization" not in row]
    return [{"components": row.pop("N")} | row for row in rows]


def conserved_rows() -> list[dict[str, Any]]:
    """Return the rows of vector.json with a fixed magnetization."""
    return [row for row in _table_rows("vector.json") if "magnetization" in row]


def core_count() -> int:
    """Return the number of cores that the package uses, and so the C programs too."""
    return len(jax.devices("cpu"))


def compiled(work: Path, name: str, components: int | None = None) -> Path:
    """Return the program of reference/NAME.c, which is compiled into `work` on first use.

    vector.c is compiled for one number of `components`.
    """
    program = (work / f"{name}{components or ''}").absolute()
    if program.exists():
        return program
    compiler = os.environ.get("CC", "cc")
    if not shutil.which(compiler):
        raise phi4rg.UserError(f"{name}.c needs a C compiler; install {compiler}, or set CC")
    flags = ["-O3", "-march=native"]
    if name in ("tuned", "vector"):
        flags.append("-ffast-math")
    if components:
        flags.append(f"-DN={components}")
    work.mkdir(parents=True, exist_ok=True)
    subprocess.run([compiler, *flags, REFERENCE / f"{name}.c", "-o", program, "-lm"], check=True)
    return program


def _on_every_core(program: Path, *arguments: Any) -> list[Command]:
    """Return one command for each core. They differ in their last argument, the seed."""
    words = [str(word) for word in (program, *arguments)]
    return [[*words, str(seed)] for seed in range(1, 1 + core_count())]


def tuned_commands(
    work: Path, dim: int, size: int, *, n: int, skip: int, theory: phi4rg.Theory | None = None
) -> list[Command]:
    """Return a command of tuned.c for each core, for `n` fields `skip` updates apart.

    By default they have the shipped critical theory.
    """
    theory = theory or CRITICAL_THEORY[dim]
    return _on_every_core(compiled(work, "tuned"), dim, size, theory.kappa, theory.lam, n, skip)


def vector_commands(work: Path, point: Mapping[str, Any], *, n: int, skip: int) -> list[Command]:
    """Return a command of vector.c for each core, for `n` fields `skip` updates apart.

    `point` holds the `VECTOR_ARGUMENTS`, and `components`.
    """
    program = compiled(work, "vector", point["components"])
    return _on_every_core(program, *(point[name] for name in VECTOR_ARGUMENTS), n, skip)


def conserved_commands(work: Path, point: Mapping[str, Any], *, n: int, skip: int) -> list[Command]:
    """Return a command of conserved.c for each core. `point` holds the `CONSERVED_ARGUMENTS`."""
    program = compiled(work, "conserved")
    return _on_every_core(program, *(point[name] for name in CONSERVED_ARGUMENTS), n, skip)


def printed_rows(commands: list[Command], row_length: int, **variables: str) -> np.ndarray:
    """Run the commands side by side with these environment variables, and join their rows."""

    def output_of(command: Command) -> bytes:
        return subprocess.check_output(command, env=os.environ | variables)

    with ThreadPoolExecutor() as pool:
        output = b"".join(pool.map(output_of, commands))
    return np.frombuffer(output).reshape(-1, row_length)


@contextlib.contextmanager
def piped_fields(program: Path, *arguments: Any, **variables: str) -> Iterator[str]:
    """Run a program with these environment variables, and yield the path of its fields.

    They would take gigabytes, so they go by a pipe, which becomes the program's last argument.
    """
    read_end, write_end = os.pipe()
    command = [str(word) for word in (program, *arguments, f"/dev/fd/{write_end}")]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, pass_fds=[write_end], env=os.environ | variables
    ):
        os.close(write_end)  # or the reader would never see the end of the fields
        yield f"/dev/fd/{read_end}"
    os.close(read_end)


def measurements(
    commands: list[Command], row_length: int = len(_PRINTED_COLUMNS)
) -> dict[str, np.ndarray]:
    """Run the commands side by side, and return their measurements by name, chain after chain."""
    rows = printed_rows(commands, row_length)
    printed = dict(zip(_PRINTED_COLUMNS, rows.T, strict=False))
    # The analysis wants every column that the package measures. m stands in for the missing ones.
    return dict.fromkeys(MEASURED, printed["m"]) | printed


def _estimates(
    columns: dict[str, np.ndarray], shape: Shape, names: Sequence[str]
) -> dict[str, Any]:
    estimates = phi4rg.estimates(columns, shape, len(shape))
    return {name: estimates[name] for name in names}


def cluster_estimates(work: Path, size: int, theory: phi4rg.Theory, n: int) -> dict[str, Any]:
    """Return estimates in two dimensions, from `n` updates of cluster.c on each core."""
    dim = 2
    skip = 1
    program = compiled(work, "cluster")
    commands = _on_every_core(program, dim, size, theory.kappa, theory.lam, n, skip)
    return _estimates(measurements(commands), (size, size), STANDARD_OBSERVABLES)


def general_estimates(
    work: Path, point: Mapping[str, Any], n: int, skip: int = 1
) -> dict[str, Any]:
    """Return estimates from `n` fields of general.c on each core, `skip` updates apart.

    `point` holds the `GENERAL_ARGUMENTS`. A coupling that it leaves out is zero.
    """
    arguments = [point.get(name, 0) for name in GENERAL_ARGUMENTS]
    commands = _on_every_core(compiled(work, "general"), *arguments, n, skip)
    # C(0) takes the place of G_pmin, and C(1) to C(T/2) follow it.
    row_length = len(_PRINTED_COLUMNS) + point["T"] // 2
    shape = level_shape(point, point["dim"])
    return _estimates(measurements(commands, row_length), shape, _GENERAL_OBSERVABLES)
