"""The flow's layout: the fine lattice as 4^dim channels on a lattice of cells.

Every input of a convolution is then one contiguous slice, and nothing is computed for the sites
that a coupling layer leaves alone.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from phi4rg.fast.compiler import column_sums
from phi4rg.fast.layout import largest_divisor
from phi4rg.flow.checkerboards import CELL, cell_counts, checkerboards
from phi4rg.lattice.fields import FieldKind, Fields, PerField

Cells = Float[Array, "channel *cells n"]


class Stencils(NamedTuple):
    """The `checkerboards` in the layout of cells.

    Attributes:
        targets: the channels that each layer updates.
        taps: for each of those, each tap's channel, and its cell's offset plus `halo`.
        halo: the largest offset, in cells.
    """

    targets: Int[np.ndarray, "layer target"]
    taps: Int[np.ndarray, "layer target tap 1+dim"]
    halo: int


@functools.cache
def stencils(order: tuple[str, ...], taps: int) -> Stencils:
    """Translate the geometry of each coupling layer into channels and cells."""
    dim = len(order[0])

    def channels(sites: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple((sites % CELL).T), (CELL,) * dim)

    targets = []
    tap_places = []
    for board in checkerboards(order, taps):
        updated = np.argwhere(board.updated)
        read = [site + board.offsets for site in updated]
        targets.append(channels(updated))
        tap_places.append([np.c_[channels(sites), sites // CELL] for sites in read])
    table = np.array(tap_places, np.int32)
    halo = int(np.abs(table[..., 1:]).max())
    table[..., 1:] += halo
    return Stencils(np.array(targets, np.int32), table, halo)


def _axis_order(dim: int) -> list[int]:
    """Reorders (n, cell, site, cell, site, ...) as (*sites, *cells, n)."""
    return [*range(2, 2 * dim + 1, 2), *range(1, 2 * dim, 2), 0]


def to_cells(fields: Fields, side: int = CELL) -> Cells:
    """Rearrange a batch into cells, with the batch last. A coarse field has cells of side 2."""
    dim = fields.ndim - 1
    counts = cell_counts(tuple(extent * CELL // side for extent in fields.shape[1:]))
    cut = fields.reshape(len(fields), *(length for count in counts for length in (count, side)))
    cut = cut.transpose(_axis_order(dim))
    return cut.reshape(side**dim, *cut.shape[dim:])


def from_cells(cells: Cells) -> Fields:
    """Undo `to_cells`."""
    dim = cells.ndim - 2
    cut = cells.reshape(*(CELL,) * dim, *cells.shape[1:]).transpose(np.argsort(_axis_order(dim)))
    return cut.reshape(len(cut), *(CELL * count for count in cells.shape[1:-1]))


def channels_by_component(fields: Fields, field: FieldKind) -> Cells:
    """Return `to_cells` of each component, with the channels of one after those of another."""
    if field.components == 1:
        return to_cells(fields)
    cells = jax.vmap(to_cells, -1)(fields)
    return cells.reshape(-1, *cells.shape[2:])


def fields_of_channels(cells: Cells, field: FieldKind) -> Fields:
    """Undo `channels_by_component`."""
    if field.components == 1:
        return from_cells(cells)
    return jax.vmap(from_cells, 0, -1)(cells.reshape(field.components, -1, *cells.shape[1:]))


def add_halo(cells: Cells, halo: int) -> Cells:
    """Add periodic images on every side. A halo wider than the lattice wraps more than once."""
    return jnp.pad(cells, [(0, 0), *[(halo, halo)] * (cells.ndim - 2), (0, 0)], mode="wrap")


def remove_halo(cells: Cells, halo: int) -> Cells:
    """Undo `add_halo`."""
    return cells[(slice(None), *(slice(halo, -halo),) * (cells.ndim - 2))]


def sum_per_field(values: Array, n: int) -> PerField:
    """Sum over everything but the batch, which is last. Two short sums keep single precision."""
    per_field = values.size // n
    rows = largest_divisor(per_field, math.isqrt(per_field))
    return column_sums(values.reshape(rows, -1)).reshape(-1, n).sum(0)
