"""Which sites each coupling updates, and which it reads.

A checkerboard on a sublattice of spacing 2 repeats every 4 sites. The flow therefore holds the
fine lattice as 4^dim channels on a lattice of cells, where every input of a convolution is one
contiguous slice, and computes nothing for the sites that a coupling leaves alone.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from phi4rg.lattice.fusion import column_sums, largest_divisor
from phi4rg.lattice.geometry import Fields

CELL = 4
Cells = Float[Array, "channel *cells n"]


class Stencils(NamedTuple):
    """For each coupling: its channels, and each tap's (channel, *offset in cells + halo)."""

    targets: Int[np.ndarray, "coupling target"]
    taps: Int[np.ndarray, "coupling target tap 1+dim"]
    halo: int


@functools.cache
def stencils(order: tuple[str, ...], taps: int) -> Stencils:
    """Two couplings, one per colour, for each sublattice in `order` ("01" is d01).

    Each reads the `taps` nearest sites that hold a field value by then: the coarse sites and
    those that an earlier coupling has drawn, less its own.
    """
    dim = len(order[0])
    cell = list(itertools.product(range(CELL), repeat=dim))
    farthest = 12 if dim < 4 else 4
    box = itertools.product(range(-farthest, farthest + 1), repeat=dim)
    by_distance = np.array(sorted(box, key=lambda r: sum(c * c for c in r)))
    known = coarse_channels(dim)
    targets, tables = [], []

    def channel(sites: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple((sites % CELL).T), (CELL,) * dim)

    for name, colour in itertools.product(order, (0, 1)):
        on_sublattice = (s for s in cell if "".join(str(c % 2) for c in s) == name)
        own = np.array([s for s in on_sublattice if sum(c // 2 for c in s) % 2 == colour])
        known[channel(own)] = False
        offsets = by_distance[known[channel(own[0] + by_distance)]][:taps]
        tables.append([np.c_[channel(s + offsets), (s + offsets) // CELL] for s in own])
        targets.append(channel(own))
        known[channel(own)] = True
    table = np.array(tables, np.int32)
    halo = int(np.abs(table[..., 1:]).max())
    table[..., 1:] += halo
    return Stencils(np.array(targets, np.int32), table, halo)


def _cell_order(dim: int) -> list[int]:
    """Reorders (n, cell, site, cell, site, ...) as (*sites, *cells, n)."""
    return [*range(2, 2 * dim + 1, 2), *range(1, 2 * dim, 2), 0]


def to_cells(fields: Fields, side: int = CELL) -> Cells:
    """Fields as channels on the lattice of cells, with the batch last."""
    (n, *shape), dim = fields.shape, fields.ndim - 1
    for size in (size * CELL // side for size in shape if size % side):
        raise ValueError(f"the flow needs a fine L that is a multiple of {CELL}, not L={size}")
    cut = fields.reshape(n, *(k for size in shape for k in (size // side, side)))
    cut = cut.transpose(_cell_order(dim))
    return cut.reshape(side**dim, *cut.shape[dim:])


def coarse_channels(dim: int) -> np.ndarray:
    """Which channels hold the even sites."""
    return ~(np.indices((CELL,) * dim) % 2).any(0).ravel()


def from_cells(cells: Cells) -> Fields:
    """The inverse of `to_cells`."""
    dim = cells.ndim - 2
    cut = cells.reshape(*(CELL,) * dim, *cells.shape[1:]).transpose(np.argsort(_cell_order(dim)))
    return cut.reshape(len(cut), *(CELL * across for across in cells.shape[1:-1]))


def wrap(cells: Cells, halo: int) -> Cells:
    """Add periodic images on every side; a halo wider than the lattice wraps more than once."""
    return jnp.pad(cells, [(0, 0), *[(halo, halo)] * (cells.ndim - 2), (0, 0)], mode="wrap")


def unwrap(cells: Cells, halo: int) -> Cells:
    """The inverse of `wrap`."""
    return cells[(slice(None), *(slice(halo, -halo),) * (cells.ndim - 2))]


def per_field(x: Array, n: int) -> Float[Array, " n"]:
    """The sum over everything but the batch, which is last; in two short sums, for float32."""
    rows = largest_divisor(x.size // n, math.isqrt(x.size // n))
    return column_sums(x.reshape(rows, -1)).reshape(-1, n).sum(0)
