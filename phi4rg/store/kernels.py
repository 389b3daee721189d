"""Kernel files."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.geometry import DIMENSIONS, orbit_representatives
from phi4rg.rg.kernel import Kernel, paper_kernel, spectrum_range
from phi4rg.store.files import entries_of, read_document, write_document

LARGEST_RADIUS = 8
LARGEST_CONDITION_NUMBER = 1000.0
_WHAT = "a kernel file such as stage=tune writes"


def _name(offset: tuple[int, ...]) -> str:
    return ",".join(map(str, offset))


def kernel_to_json(kernel: Kernel) -> dict[str, Any]:
    """The entries of a kernel file."""
    values = np.asarray(kernel.coefficients, np.float32)
    table = {_name(r): float(str(c)) for r, c in zip(kernel.offsets, values, strict=True)}
    return {"dim": kernel.dim, "radius": kernel.radius, "coefficients": table}


def kernel_from_json(entries: dict[str, Any], path: Path) -> Kernel:
    """The inverse of `kernel_to_json`. A kernel that cannot be inverted is refused."""
    with entries_of(path, _WHAT):
        dim, radius, table = entries["dim"], entries["radius"], entries["coefficients"]
        if type(dim) is not int or dim not in DIMENSIONS:
            raise ValueError(f"dim is {dim!r}, not 2, 3 or 4")
        if type(radius) is not int or not 0 <= radius <= LARGEST_RADIUS:
            raise ValueError(f"radius is {radius!r}, not 0 to {LARGEST_RADIUS}")
        names = [_name(r) for r in orbit_representatives(dim, radius)]
        if extra := set(table) - set(names):
            raise ValueError(f"{min(extra)!r} is not a descending offset within the radius")
        for name in names:
            if type(table[name]) not in (int, float) or not math.fabs(table[name]) < 1e6:
                raise ValueError(f"the coefficient at {name} is {table[name]!r}")
    kernel = Kernel(np.array([table[name] for name in names], np.float32), dim, radius)
    low, high = spectrum_range(kernel)
    if not 0 < high < low * LARGEST_CONDITION_NUMBER:
        raise UserError(
            f"the kernel in {path} is singular: K(p) runs from {low:.3g} to {high:.3g}, and must "
            f"be positive with a ratio under {LARGEST_CONDITION_NUMBER:g}; make one with stage=tune"
        )
    return kernel


def save_kernel(path: Path | str, kernel: Kernel) -> None:
    """Write a kernel file."""
    write_document(Path(path), kernel_to_json(kernel))


def load_kernel(name: Path | str) -> Kernel:
    """`paper`, a kernel file, or the folder of a run that wrote one."""
    if name == "paper":
        return paper_kernel()
    path = Path(name) / "kernel.json" if Path(name).is_dir() else Path(name)
    return kernel_from_json(read_document(path, _WHAT), path)
