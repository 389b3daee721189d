"""Reading whole fields from an array that holds them in any order.

Whatever its layout, an array in storage is a row-major block of shape (slabs, sites, columns):

    slabs     the counting axes that vary more slowly than a field's sites
    columns   the counting axes that vary faster

For the shape (n, L, L) there are n slabs of one column, and each field is one stretch of the file.
For (L, L, n) there is one slab of n columns, and each field is spread over the whole file. Reading
such fields piece by piece would go through the file once for each piece, so they are first copied
to a scratch file in a better order.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phi4rg.store.foreign.flat_readers import FlatReader, ScratchFile, concatenate
from phi4rg.store.foreign.layouts import Interpretation, Layout
from phi4rg.store.foreign.raw import RawArray

# `read(start, stop)` returns those fields in the file's number type, with shape (count, L, ..., T).
FieldReader = Callable[[int, int], np.ndarray]

# A slab is handled in tiles of about this many values, which are 32 MB of float32.
_VALUES_PER_TILE = 2**23
# With more columns than this, fetching a few of them site by site beats reading whole tiles.
_MAX_COLUMNS_READ_WHOLE = 2**12


def field_reader(
    path: Path, raw: RawArray, interpretation: Interpretation, open_files: contextlib.ExitStack
) -> FieldReader:
    """Return the reader of an array's fields, one chain after another.

    Args:
        path: the file, for messages.
        raw: the array.
        interpretation: what its axes mean.
        open_files: takes the scratch file, if the first read has to make one.
    """
    if _is_column_major_stack(raw, interpretation):
        read_rows = field_reader(path, raw, _as_rows(raw, interpretation), open_files)
        raw = _row_major_view(raw, interpretation, read_rows)
    storage = _Storage(raw, interpretation)
    if storage.columns == 1 and not storage.interleaves_chains:
        return storage.read_in_place
    return _ReorderedCopy(path, storage, open_files).read


def storage_order_reader(raw: RawArray, interpretation: Interpretation) -> FieldReader:
    """Return a reader for a look at a few fields, which never makes a scratch file.

    It counts fields in the order of storage, and one read stops at the end of a slab of columns.
    """
    if _is_column_major_stack(raw, interpretation):
        read_rows = storage_order_reader(raw, _as_rows(raw, interpretation))
        raw = _row_major_view(raw, interpretation, read_rows)
    return _Storage(raw, interpretation).read_in_place


# A column-major matrix of shape (n L, T) has n between the two sides in storage, and so is not of
# the form (slabs, sites, columns). Its rows can be read as one-dimensional fields, though, and
# those rows make up a row-major matrix that is of that form.


def _is_column_major_stack(raw: RawArray, interpretation: Interpretation) -> bool:
    """Tell whether the array is a column-major matrix of fields beneath one another."""
    layout = interpretation.layout
    return raw.column_major and len(layout) == 2 and layout[0].startswith(("nL", "nT", "nN"))


def _row_length(interpretation: Interpretation) -> int:
    return math.prod(map(interpretation.length_of, interpretation.layout[1]))


def _as_rows(raw: RawArray, interpretation: Interpretation) -> Interpretation:
    """Return the interpretation under which each row of the matrix is a field."""
    row_length = _row_length(interpretation)
    return Interpretation(("n", "T"), (row_length,), chains=1, chain_length=raw.size // row_length)


def _row_major_view(
    raw: RawArray, interpretation: Interpretation, read_rows: FieldReader
) -> RawArray:
    """Return the same matrix as a row-major array, of which only whole rows may be read."""
    row_length = _row_length(interpretation)

    def read_values(start: int, stop: int) -> np.ndarray:
        return read_rows(start // row_length, stop // row_length).ravel()

    return RawArray(raw.shape, raw.dtype, read_values)


class _Side(NamedTuple):
    """One side of the lattice in a layout: its letter, its axis, and its place in that word."""

    letter: str
    axis: int
    place: int


def _transposition(layout: Layout, column_major: bool) -> list[int]:
    """Return the order of axes that turns a batch of fields as stored into (count, L, ..., T)."""
    sides = []
    for axis, word in enumerate(layout):
        sides += [
            _Side(letter, axis, place) for place, letter in enumerate(word) if letter in "LTN"
        ]
    # Both sorts are stable. A column-major array reverses its axes, but not the letters of one
    # axis. In a field T and then N go last, and the other sides keep their order.
    in_storage = sorted(sides, key=lambda side: -side.axis) if column_major else sides
    in_field = sorted(sides, key=lambda side: "LTN".index(side.letter))
    return [0, *(1 + in_storage.index(side) for side in in_field)]


class _Tile(NamedTuple):
    """Consecutive sites of a slab, with all their columns."""

    first_site: int
    sites: int


class _Storage:
    """An array seen as a block of shape (slabs, sites, columns)."""

    def __init__(self, raw: RawArray, interpretation: Interpretation) -> None:
        self.raw = raw
        self.interpretation = interpretation
        self.interleaves_chains = interpretation.interleaves_chains(raw.column_major)

        letters = interpretation.letters_in_storage(raw.column_major)
        side_letters = letters.strip("cn")
        _, _, column_letters = letters.partition(side_letters)
        self.sites = interpretation.sites
        self.columns = math.prod(interpretation.length_of(x) for x in column_letters)
        self._stored_field_shape = [interpretation.length_of(x) for x in side_letters]
        self._transposition = _transposition(interpretation.layout, raw.column_major)

    @property
    def slabs(self) -> int:
        return self.raw.size // (self.sites * self.columns)

    def position(self, slab: int, site: int) -> int:
        """Return the position in storage of a site's first column."""
        return (slab * self.sites + site) * self.columns

    def tiles(self) -> list[_Tile]:
        """Divide the sites of a slab into tiles that fit in memory."""
        sites_per_tile = max(1, _VALUES_PER_TILE // self.columns)
        first_sites = range(0, self.sites, sites_per_tile)
        return [_Tile(first, min(sites_per_tile, self.sites - first)) for first in first_sites]

    def read_tile(self, slab: int, tile: _Tile) -> np.ndarray:
        """Read one tile, with shape (its sites, columns)."""
        start = self.position(slab, tile.first_site)
        stop = self.position(slab, tile.first_site + tile.sites)
        return self.raw.flat(start, stop).reshape(tile.sites, self.columns)

    def as_fields(self, values: np.ndarray) -> np.ndarray:
        """Give the values of whole fields, with sites as stored, the shape (count, L, ..., T)."""
        return values.reshape(-1, *self._stored_field_shape).transpose(self._transposition)

    def read_in_place(self, start: int, stop: int) -> np.ndarray:
        """Read fields from the array itself, counting them in the order of storage."""
        if self.columns == 1:
            return self.as_fields(self.raw.flat(start * self.sites, stop * self.sites))
        slab, first_column = divmod(start, self.columns)
        stop_column = min(first_column + stop - start, self.columns)
        return self.as_fields(self._read_columns(slab, first_column, stop_column).T)

    def _read_columns(self, slab: int, first: int, stop: int) -> np.ndarray:
        """Read some columns of a slab, with shape (sites, stop - first)."""
        if self.columns > _MAX_COLUMNS_READ_WHOLE:
            positions = range(self.position(slab, 0), self.position(slab + 1, 0), self.columns)
            return np.array([self.raw.flat(x + first, x + stop) for x in positions])
        # Copying the wanted columns lets the rest of each tile be freed.
        return concatenate([self.read_tile(slab, x)[:, first:stop].copy() for x in self.tiles()])


class _ReorderedCopy:
    """Reads fields that do not lie one after another, through a scratch file.

    The copy has each tile where the array has it, but transposed to (columns, sites). Consecutive
    fields then have one stretch in each tile, and making the copy takes a single pass.
    """

    def __init__(self, path: Path, storage: _Storage, open_files: contextlib.ExitStack) -> None:
        self._path = path
        self._storage = storage
        self._open_files = open_files

    @functools.cached_property
    def _read_copy(self) -> FlatReader:
        """The reader of the copy, which is made on first use."""
        storage = self._storage
        scratch = ScratchFile(self._path, storage.raw.dtype, self._open_files)
        tiles = storage.tiles()
        for slab in range(storage.slabs):
            for tile in tiles:
                scratch.append(storage.read_tile(slab, tile).T)
        return scratch.read

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read fields, counting them one chain after another."""
        storage = self._storage
        batches = []
        for indices in self._split_into_stretches(self._storage_indices(start, stop)):
            slab, first_column = divmod(int(indices[0]), storage.columns)
            batches.append(self._read_columns(slab, first_column, first_column + len(indices)))
        return storage.as_fields(concatenate(batches))

    def _storage_indices(self, start: int, stop: int) -> np.ndarray:
        """Return where these fields come in the order of storage."""
        indices = np.arange(start, stop)
        if not self._storage.interleaves_chains:
            return indices
        interpretation = self._storage.interpretation
        chain, step = divmod(indices, interpretation.chain_length)
        return step * interpretation.chains + chain

    def _split_into_stretches(self, indices: np.ndarray) -> list[np.ndarray]:
        """Split indices of fields into stretches of consecutive columns of one slab."""
        jumps = np.diff(indices) != 1
        enters_next_slab = indices[1:] % self._storage.columns == 0
        return np.split(indices, np.flatnonzero(jumps | enters_next_slab) + 1)

    def _read_columns(self, slab: int, first: int, stop: int) -> np.ndarray:
        """Read some columns of a slab from the copy, with shape (stop - first, sites)."""
        parts = []
        for tile in self._storage.tiles():
            tile_start = self._storage.position(slab, tile.first_site)
            part = self._read_copy(tile_start + first * tile.sites, tile_start + stop * tile.sites)
            parts.append(part.reshape(-1, tile.sites))
        return np.concatenate(parts, axis=1)
