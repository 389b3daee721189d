"""Kernel files."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.rg.kernel import Kernel, paper_kernel, spectrum_range
from phi4rg.store.files import check_format, entries_of, local_path, read_json, write_document
from phi4rg.store.foreign.kernel_tables import LARGEST_RADIUS as LARGEST_RADIUS
from phi4rg.store.foreign.kernel_tables import kernel_from_table, name_of
from phi4rg.store.foreign.raw import head_of, reading
from phi4rg.store.foreign.text import open_table

LARGEST_CONDITION_NUMBER = 1000.0
_WHAT = "a kernel file"


def kernel_to_json(kernel: Kernel) -> dict[str, Any]:
    """The entries of a kernel file."""
    values = np.asarray(kernel.coefficients, np.float32)
    table = {name_of(r): float(str(c)) for r, c in zip(kernel.offsets, values, strict=True)}
    return {"dim": kernel.dim, "radius": kernel.radius, "coefficients": table}


def kernel_from_json(entries: dict[str, Any], path: Path) -> Kernel:
    """The inverse of `kernel_to_json`. A kernel that cannot be inverted is refused."""
    with entries_of(path, _WHAT):
        kernel = kernel_from_table(entries)
    low, high = spectrum_range(kernel)
    if not 0 < high < low * LARGEST_CONDITION_NUMBER:
        raise UserError(
            f"the kernel in {path} is singular: K(p) runs from {low:.3g} to {high:.3g}, and must "
            f"be positive with a ratio under {LARGEST_CONDITION_NUMBER:g}; make one with stage=tune"
        )
    return kernel


def save_kernel(path: Path | str, kernel: Kernel) -> None:
    """Write a kernel file."""
    write_document(local_path(path), kernel_to_json(kernel))


def _entries(path: Path) -> dict[str, Any]:
    """Those of a JSON file, or a matrix that is written as text."""
    with reading(path), contextlib.ExitStack() as files:
        if path.is_file() and not head_of(path).lstrip(b"\0\xef\xbb\xbf\xff\xfe \t\r\n").startswith(
            b"{"
        ):
            table = open_table(path, files)
            if table and (rows := next(table.blocks(), None)) is not None:
                return {"matrix": rows.tolist()}
    entries = read_json(path, _WHAT)
    if type(entries.get("format")) is int:
        check_format(entries["format"], path, _WHAT)
    return entries


def load_kernel(name: Path | str) -> Kernel:
    """`paper`, a kernel file, or the folder of a run that wrote one."""
    if name == "paper":
        return paper_kernel()
    path = local_path(name)
    path = path / "kernel.json" if path.is_dir() else path
    return kernel_from_json(_entries(path), path)
