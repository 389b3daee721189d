"""Which sites each coupling layer of the flow updates, and which it reads.

A layer updates one colour of a checkerboard on one sublattice. The sublattices have spacing 2, so
the pattern repeats every 4 sites. One period, a box of 4^dim sites, is called a cell.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from phi4rg.lattice.fields import Shape

CELL = 4


class Checkerboard(NamedTuple):
    """The geometry of one coupling layer.

    Attributes:
        updated: marks the sites of a cell that the layer updates.
        offsets: leads from each of those to the sites that its network reads, nearest first.
    """

    updated: Bool[np.ndarray, "*cell"]
    offsets: Int[np.ndarray, "tap dim"]


def coarse_sites(dim: int) -> Bool[np.ndarray, "*cell"]:
    """Mark the sites of a cell that hold the coarse field: those with even coordinates."""
    return np.sum(np.indices((CELL,) * dim) % 2, axis=0) == 0


def cell_counts(shape: Shape) -> Shape:
    """Return the number of cells along each axis of a fine lattice."""
    for extent in shape:
        if extent % CELL:
            raise ValueError(
                f"the flow needs a fine L that is a multiple of {CELL}, not L={extent}"
            )
    return tuple(extent // CELL for extent in shape)


def tiled(pattern: Bool[np.ndarray, "*cell"], shape: Shape) -> Bool[np.ndarray, "*lattice"]:
    """Repeat the pattern of one cell over a fine lattice."""
    return np.tile(pattern, cell_counts(shape))


def _offsets_by_distance(dim: int) -> Int[np.ndarray, "offset dim"]:
    farthest = 12 if dim < 4 else 4  # enough for the most taps that a flow may have
    box = itertools.product(range(-farthest, farthest + 1), repeat=dim)
    return np.array(sorted(box, key=lambda offset: sum(step**2 for step in offset)))


@functools.cache
def checkerboards(order: tuple[str, ...], taps: int) -> tuple[Checkerboard, ...]:
    """Return the geometry of each layer: two colours for each sublattice in `order`.

    A layer reads the `taps` nearest sites that hold a field value by then. Those are the coarse
    sites and the sites that earlier layers have drawn, but never its own.
    """
    dim = len(order[0])
    coordinates = np.moveaxis(np.indices((CELL,) * dim), 0, -1)
    colours = (coordinates // 2).sum(-1) % 2
    candidates = _offsets_by_distance(dim)
    has_value = coarse_sites(dim)
    layers = []
    for sublattice, colour in itertools.product(order, (0, 1)):
        parities = [int(digit) for digit in sublattice]
        updated = (coordinates % 2 == parities).all(-1) & (colours == colour)
        readable = has_value & ~updated
        reached = (coordinates[updated][0] + candidates) % CELL
        layers.append(Checkerboard(updated, candidates[readable[tuple(reached.T)]][:taps]))
        has_value = has_value | updated
    return tuple(layers)
