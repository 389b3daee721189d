"""Kernels as people write them down: by orbit, by signed offset, or as a matrix."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from phi4rg.lattice.geometry import DIMENSIONS, Offset, orbit, orbit_representatives
from phi4rg.rg.kernel import Kernel

LARGEST_RADIUS = 8
_TABLES = ("coefficients", "matrix", "orbits", "weights")
_ROUNDING = 2e-6


def name_of(offset: Offset) -> str:
    """An offset as a key of a table."""
    return ",".join(map(str, offset))


def _offset(name: str) -> Offset:
    """From "1,0", "(-1, 0)", "10" or "K10"."""
    text = name.strip(" ()[]Kk_")
    parts = list(text) if text.isdigit() else re.split(r"\s*[,;_\s]\s*", text)
    if not all(re.fullmatch(r"[-+]?[0-9]+", part) for part in parts):
        raise ValueError(f'{name!r} is no offset such as "1,0"')
    return tuple(map(int, parts))


def _listed(table: Any) -> dict[Offset, Any]:
    if not isinstance(table, Mapping):
        matrix = np.array(table, object)
        if len(set(matrix.shape)) != 1 or matrix.ndim < 2 or len(matrix) % 2 == 0:
            raise ValueError(f"its matrix has shape {matrix.shape}, not equal odd sides")
        return {tuple(c - len(matrix) // 2 for c in r): x for r, x in np.ndenumerate(matrix)}
    values = {_offset(name): value for name, value in table.items()}
    if len(values) < len(table):
        raise ValueError("an offset appears twice")
    return values


def kernel_from_table(entries: Mapping[str, Any]) -> Kernel:
    """The kernel in a document, or a `ValueError` that says what is wrong with it.

    A table with a negative offset lists sites, and any other lists orbits. What is left out is 0.
    """
    if not (kind := next((name for name in _TABLES if name in entries), None)):
        raise ValueError(f"it has none of {', '.join(_TABLES)}")
    values = _listed(entries[kind])
    for r, value in values.items():
        if type(value) not in (int, float) or not math.fabs(value) < 1e6:
            raise ValueError(f"the coefficient at {name_of(r)} is {value!r}")
    if not values:
        raise ValueError(f"its {kind} are empty")
    reach = max(abs(c) for r in values for c in r)
    dim, radius = entries.get("dim", len(next(iter(values)))), entries.get("radius", reach)
    if type(dim) is not int or dim not in DIMENSIONS:
        raise ValueError(f"dim is {dim!r}, not 2, 3 or 4")
    if type(radius) is not int or not 0 <= radius <= LARGEST_RADIUS:
        raise ValueError(f"radius is {radius!r}, not 0 to {LARGEST_RADIUS}")
    for r in values:
        if len(r) != dim or max(map(abs, r)) > radius:
            raise ValueError(f"{name_of(r)} is no offset in dim={dim} within radius {radius}")
    by_site, coefficients = min(min(r) for r in values) < 0, []
    for images in map(orbit, orbit_representatives(dim, radius)):
        own = {r: values.get(r, 0) for r in images if by_site or r in values} or {images[0]: 0}
        low, high = min(own, key=own.__getitem__), max(own, key=own.__getitem__)
        if own[high] - own[low] > _ROUNDING:
            raise ValueError(
                f"it has {own[low]} at {name_of(low)} and {own[high]} at {name_of(high)}, but must "
                "have the symmetry of the lattice"
            )
        coefficients.append(np.mean(list(own.values())))
    return Kernel(np.array(coefficients, np.float32), dim, radius)
