"""A script that copies the numbers in a .mat file to a .npz file. `matlab.py` runs it.

    python mat_to_npz.py SOURCE.mat TARGET.npz

Structs and cell arrays become groups, with names such as "params/kappa" and "configs/1". The script
imports nothing of phi4rg, so that it starts quickly.
"""

import sys
from typing import Any

import numpy as np
import scipy.io

_NUMERIC_KINDS = "fiuc"  # NumPy's codes for floats, signed and unsigned integers, complex numbers


def _numeric_arrays(name: str, value: object) -> dict[str, np.ndarray]:
    """Return the arrays of numbers in one MATLAB variable, by name."""
    if not isinstance(value, np.ndarray):
        return {}
    struct_members = value.dtype.names
    is_cell_array = value.dtype == object

    arrays: dict[str, np.ndarray] = {}
    if struct_members and value.size == 1:
        for member in struct_members:
            arrays |= _numeric_arrays(f"{name}/{member}", value[member].item())
    elif is_cell_array:
        # MATLAB counts cells from 1, and down the columns.
        for number, cell in enumerate(value.ravel(order="F"), start=1):
            arrays |= _numeric_arrays(f"{name}/{number}", cell)
    elif value.dtype.kind in _NUMERIC_KINDS:
        arrays[name] = value
    return arrays


def main(source: str, target: str) -> None:
    """Convert the .mat file `source` to the .npz file `target`."""
    arrays: dict[str, Any] = {}
    for name, value in scipy.io.loadmat(source, appendmat=False).items():
        # The leading slash keeps a variable called `file` apart from that argument of `np.savez`.
        arrays |= _numeric_arrays(f"/{name}", value)
    np.savez(target, **arrays)


if __name__ == "__main__":
    main(source=sys.argv[1], target=sys.argv[2])
