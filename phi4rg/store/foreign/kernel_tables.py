"""Reading a blocking kernel as people write it down: by orbit, by signed offset, or as a matrix.

An offset r is the position of a site relative to the kernel's centre. Its orbit is the set of its
images under the lattice's rotations and reflections, on all of which K(r) must be the same.
"""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.lattice.geometry import DIMENSIONS, Offset, orbit, orbit_representatives
from phi4rg.rg.kernel import Kernel
from phi4rg.store.foreign.raw import first_bytes, reporting_damage
from phi4rg.store.foreign.readers.text_tables import open_table

# The limit that docs/formats.md states. A kernel has (2 radius + 1)^dim sites.
_MAX_RADIUS = 8
# A kernel's coefficients are of order 1, so a value this large is a mistake.
_MAX_COEFFICIENT = 1e6
# Coefficients of one orbit may differ by this much, which allows for rounding to six decimals.
_SYMMETRY_TOLERANCE = 2e-6
# The entries under which a document may have its table. Of several, the first counts.
_TABLE_NAMES = ("coefficients", "matrix", "orbits", "weights")
# What may precede the brace of a JSON object: a byte-order mark, the zero bytes of UTF-16 or
# UTF-32, and white space.
_BYTES_BEFORE_JSON = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"


def read_text_matrix(path: Path) -> list[list[float]] | None:
    """Return the rows of a kernel that is written as a table of text, or None if it is not."""
    with reporting_damage(path), contextlib.ExitStack() as open_files:
        if not path.is_file() or _begins_a_json_object(first_bytes(path)):
            return None
        table = open_table(path, open_files)
        if table is None:
            return None
        rows = next(table.blocks(), None)  # any kernel fits in the first block
        return None if rows is None else rows.tolist()


def _begins_a_json_object(head: bytes) -> bool:
    return head.lstrip(_BYTES_BEFORE_JSON).startswith(b"{")


def kernel_from_table(entries: Mapping[str, Any]) -> Kernel:
    """Build the kernel in a document, or raise a `ValueError` that says what is wrong with it.

    A table with a negative offset lists sites, and any other lists orbits. What is left out is 0.
    """
    table = _read_table(entries)
    first_offset = next(iter(table))
    dim = entries.get("dim", len(first_offset))
    radius = entries.get("radius", max(_distance(offset) for offset in table))
    _check_geometry(table, dim, radius)

    lists_sites = any(min(offset) < 0 for offset in table)
    coefficients = [
        _coefficient_of_orbit(table, orbit(representative), lists_sites=lists_sites)
        for representative in orbit_representatives(dim, radius)
    ]
    return Kernel(np.array(coefficients, np.float32), dim, radius)


def format_offset(offset: Offset) -> str:
    """Write an offset as a key of a table, such as "1,0"."""
    return ",".join(map(str, offset))


def _parse_offset(key: str) -> Offset:
    """Read an offset that is written as "1,0", "(-1, 0)", "10" or "K10"."""
    text = key.strip(" ()[]Kk_")
    components = list(text) if text.isdigit() else re.split(r"\s*[,;_\s]\s*", text)
    if not all(re.fullmatch(r"[-+]?[0-9]+", component) for component in components):
        raise ValueError(f'{key!r} is no offset such as "1,0"')
    return tuple(map(int, components))


def _distance(offset: Offset) -> int:
    """Return the radius of the smallest kernel that has this offset."""
    return max(abs(component) for component in offset)


def _read_table(entries: Mapping[str, Any]) -> dict[Offset, float]:
    """Find the table in a document, and return its coefficients by offset."""
    table_name = next((name for name in _TABLE_NAMES if name in entries), None)
    if table_name is None:
        raise ValueError(f"it has none of {', '.join(_TABLE_NAMES)}")
    content = entries[table_name]
    table = (
        _table_of_mapping(content) if isinstance(content, Mapping) else _table_of_matrix(content)
    )
    for offset, value in table.items():
        # The comparison is written so that NaN fails it.
        if type(value) not in (int, float) or not math.fabs(value) < _MAX_COEFFICIENT:
            raise ValueError(f"the coefficient at {format_offset(offset)} is {value!r}")
    if not table:
        raise ValueError(f"its {table_name} are empty")
    return table


def _table_of_mapping(mapping: Mapping[str, Any]) -> dict[Offset, Any]:
    table = {_parse_offset(key): value for key, value in mapping.items()}
    if len(table) < len(mapping):
        raise ValueError("an offset appears twice")
    return table


def _table_of_matrix(nested_lists: Any) -> dict[Offset, Any]:
    matrix = np.array(nested_lists, object)
    if len(set(matrix.shape)) != 1 or matrix.ndim < 2 or len(matrix) % 2 == 0:
        raise ValueError(f"its matrix has shape {matrix.shape}, not equal odd sides")
    centre = len(matrix) // 2
    table = {}
    for position, value in np.ndenumerate(matrix):
        offset = tuple(index - centre for index in position)
        table[offset] = value
    return table


def _check_geometry(table: Mapping[Offset, float], dim: Any, radius: Any) -> None:
    """Refuse a dimension or a radius that is not supported, or that an offset does not fit."""
    if type(dim) is not int or dim not in DIMENSIONS:
        raise ValueError(f"dim is {dim!r}, not 2, 3 or 4")
    if type(radius) is not int or not 0 <= radius <= _MAX_RADIUS:
        raise ValueError(f"radius is {radius!r}, not 0 to {_MAX_RADIUS}")
    for offset in table:
        if len(offset) != dim or _distance(offset) > radius:
            raise ValueError(
                f"{format_offset(offset)} is no offset in dim={dim} within radius {radius}"
            )


def _coefficient_of_orbit(
    table: Mapping[Offset, float], images: Sequence[Offset], *, lists_sites: bool
) -> float:
    """Return the value that a table has on one orbit, and refuse it if it has several.

    In a table of sites, an image that is left out is 0. In a table of orbits, any image stands for
    all the others.
    """
    values = {offset: table.get(offset, 0) for offset in images if lists_sites or offset in table}
    if not values:
        return 0.0
    lowest_at = min(values, key=lambda offset: values[offset])
    highest_at = max(values, key=lambda offset: values[offset])
    if values[highest_at] - values[lowest_at] > _SYMMETRY_TOLERANCE:
        raise ValueError(
            f"it has {values[lowest_at]} at {format_offset(lowest_at)} and {values[highest_at]} at "
            f"{format_offset(highest_at)}, but must have the symmetry of the lattice"
        )
    return float(np.mean(list(values.values())))
