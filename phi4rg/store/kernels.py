"""Reading and writing the blocking kernel K. docs/formats.md describes the file."""

from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.rg.kernel import Kernel, paper_kernel, spectrum_range
from phi4rg.store.documents import check_format, read_json, reporting_bad_entries, write_document
from phi4rg.store.files import local_path
from phi4rg.store.foreign.kernel_tables import format_offset, kernel_from_table, read_text_matrix

# The limit on max K(p) / min K(p). Inverting the kernel amplifies rounding errors by that ratio,
# so this limit leaves about four of float32's seven digits.
LARGEST_CONDITION_NUMBER = 1000.0

_FILE_KIND = "a kernel file"


def kernel_to_json(kernel: Kernel) -> dict[str, Any]:
    """Return the entries of a kernel file, which has one coefficient for each orbit of offsets."""
    coefficients = np.asarray(kernel.coefficients, np.float32)
    table = {}
    for offset, coefficient in zip(kernel.offsets, coefficients, strict=True):
        # Going through `str` gives the shortest decimal that reads back as the same float32.
        table[format_offset(offset)] = float(str(coefficient))
    return {"dim": kernel.dim, "radius": kernel.radius, "coefficients": table}


def kernel_from_json(entries: dict[str, Any], path: Path) -> Kernel:
    """Build the kernel that the entries of the file `path` describe. It must be invertible."""
    with reporting_bad_entries(path, _FILE_KIND):
        kernel = kernel_from_table(entries)
    lowest, highest = spectrum_range(kernel)
    if not 0 < highest < lowest * LARGEST_CONDITION_NUMBER:
        raise UserError(
            f"the kernel in {path} is singular: K(p) runs from {lowest:.3g} to {highest:.3g}, and "
            f"must be positive with a ratio under {LARGEST_CONDITION_NUMBER:g}; make one with "
            "stage=tune"
        )
    return kernel


def save_kernel(path: Path | str, kernel: Kernel) -> None:
    """Write a kernel as JSON, which `load_kernel` and the setting `kernel` read.

    Args:
        path: the file to write. Missing folders are made, and an existing file is replaced.
        kernel: the kernel, whose coefficients have shape (orbits,). They are stored as float32.
    """
    write_document(local_path(path), kernel_to_json(kernel))


def load_kernel(name: Path | str) -> Kernel:
    """Read a blocking kernel.

    Args:
        name: "paper" for the paper's kernel, the folder of a run that wrote a kernel, or a file.
            The file is JSON in one of the forms of docs/formats.md, or a matrix written as text.

    Returns:
        The kernel, with float32 coefficients of shape (orbits,): one for each orbit of offsets
        under the lattice's symmetry.

    Raises:
        UserError: if the file is damaged, or its kernel is not symmetric or not invertible.
    """
    if name == "paper":
        return paper_kernel()
    path = local_path(name)
    if path.is_dir():
        path = path / "kernel.json"
    return kernel_from_json(_read_entries(path), path)


def _read_entries(path: Path) -> dict[str, Any]:
    """Read a kernel file's entries. A matrix written as text becomes the entry `matrix`."""
    matrix = read_text_matrix(path)
    if matrix is not None:
        return {"matrix": matrix}
    entries = read_json(path, _FILE_KIND)
    # Another code's file need not have a format version, and may mean something else by the word.
    if type(entries.get("format")) is int:
        check_format(entries["format"], path, _FILE_KIND)
    return entries
