"""A script that copies the numbers in a .mat file to a .npz file, structs as groups."""

import sys
from collections.abc import Iterator

import numpy as np
import scipy.io


def _numbers(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for member in value.dtype.names:
            yield from _numbers(f"{name}/{member}", value[member].item())
    elif value.dtype == object:  # a cell array
        for index, cell in enumerate(value.ravel("F"), 1):
            yield from _numbers(f"{name}/{index}", cell)
    elif value.dtype.kind in "fiuc":
        yield name, value


if __name__ == "__main__":
    variables = scipy.io.loadmat(sys.argv[1], appendmat=False)
    arrays: dict = dict(pair for item in variables.items() for pair in _numbers(*item))
    # The slash keeps a variable called `file` apart from the argument.
    np.savez(sys.argv[2], **{f"/{name}": x for name, x in arrays.items()})
