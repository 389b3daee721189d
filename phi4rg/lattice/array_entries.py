"""A user's array is stored as a column for each entry, with names such as `histogram[3]`."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from phi4rg.lattice.fields import Shape

_ENTRY_NAME = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")


def entry_names(name: str, shape: Shape) -> list[str]:
    """Return the name of each entry of an array, in the order of `ravel`. A number has one."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def arrays_among(names: Iterable[str]) -> dict[str, Shape]:
    """Return the shape of each array of which these names hold every entry."""
    names = list(names)
    indices: dict[str, list[Shape]] = {}
    for name in names:
        if entry := _ENTRY_NAME.fullmatch(name):
            indices.setdefault(entry[1], []).append(tuple(map(int, entry[2].split(","))))
    shapes = {}
    for name, its_indices in indices.items():
        shape = tuple(index + 1 for index in max(its_indices))
        is_whole = np.prod(shape, dtype=float) == len(its_indices)
        if is_whole and set(entry_names(name, shape)).issubset(names):
            shapes[name] = shape
    return shapes


def without_array_entries(names: Iterable[str]) -> list[str]:
    """Return those of the names that are no entry of an array."""
    names = list(names)
    entries = {x for array in arrays_among(names).items() for x in entry_names(*array)}
    return [name for name in names if name not in entries]


def with_whole_arrays(by_name: Mapping[str, Any]) -> dict[str, Any]:
    """Add each array under its own name, beside its entries.

    Columns of shape (n,) give an array (n, *shape), and `pyerrors.Obs` an array of such objects.
    """
    arrays = {}
    for name, shape in arrays_among(by_name).items():
        if name not in by_name:
            entries = np.array([by_name[entry] for entry in entry_names(name, shape)])
            arrays[name] = entries.T.reshape(*entries.shape[1:], *shape)
    return dict(by_name) | arrays
