"""What the axes of an array of fields mean."""

from collections.abc import Callable
from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.lattice.geometry import DIMENSIONS, Shape, shape_of

SMALLEST_L, _LARGEST_L = 4, 2**15
# T for each L.
Extent = Callable[[int], float]


def readings(shape: Shape, dim: int, last: Extent = lambda size: size) -> set[tuple[int, int]]:
    """Every (n, L) that an array of this shape can be in `dim` dimensions."""
    found = set()
    if len(shape) >= dim:
        size, lead = shape[-dim], shape[:-dim]
        if shape[-dim:] == (*(size,) * (dim - 1), last(size)) and lead[1:] in ((), (1,)):
            found.add((lead[0] if lead else 1, size))
    if len(shape) == 2:
        sizes = range(1, min(shape[1], _LARGEST_L) + 1)
        found |= {(shape[0], size) for size in sizes if size ** (dim - 1) * last(size) == shape[1]}
    return {
        (n, x) for n, x in found if n >= 1 and min(x, last(x)) >= SMALLEST_L and last(x) % 1 == 0
    }


def interpret(
    path: Path, shape: Shape, dim: int, size: int | None, size_key: str, last: Extent
) -> tuple[int, Shape]:
    """The number of fields and the shape of each, if there is just one reading."""
    possible = readings(shape, dim, last)
    if not possible:
        fixes = [f"dim={d}" for d in DIMENSIONS if d != dim and readings(shape, d)]
        if len(shape) >= dim and readings(shape, dim, lambda size: shape[-1]):
            fixes.append(f"T={shape[-1]} (in a cascade, that of its last level)")
        layouts = f"store (n, L, L), (n, 1, L, L), (n, L*L) or (L, L) with L >= {SMALLEST_L}"
        raise UserError(
            f"{path} has shape {shape}, which is no ensemble in dim={dim}; "
            + (f"give {' or '.join(fixes)}" if fixes else layouts)
        )
    fitting = sorted(reading for reading in possible if size in (None, reading[1]))
    if len(fitting) != 1:
        options = " or ".join(f"{size_key}={s} (n={n})" for n, s in sorted(possible))
        fault = "is ambiguous" if fitting else f"does not fit {size_key}={size}"
        raise UserError(f"{path} has shape {shape}, which {fault}; give {options}")
    n, size = fitting[0]
    return n, shape_of(size, dim, int(last(size)))
