"""Reading whole fields from an array that holds them in any order."""

import contextlib
import functools
import math
import re
from pathlib import Path

import numpy as np

from phi4rg.store.foreign.layouts import Reading
from phi4rg.store.foreign.raw import Flat, RawArray, Spool, joined

_TILE, _STRIP = 2**23, 2**12


def fields_of(
    path: Path, raw: RawArray, reading: Reading, files: contextlib.ExitStack | None = None
) -> Flat:
    """A reader of fields start to stop. Without `files` for a copy, it only looks at some."""
    if raw.column_major and len(reading.layout) == 2 and re.match("n[LT]", reading.layout[0]):
        width = reading.extent(reading.layout[1])
        matrix = Reading(("n", "T"), (width,), 1, raw.size // width)
        rows = fields_of(path, raw, matrix, files)
        # The same matrix as a row-major one, of which only whole rows are read.
        raw = RawArray(raw.shape, raw.dtype, lambda a, b: rows(a // width, b // width).ravel())
    arranged = _Arranged(path, raw, reading, files or contextlib.ExitStack())
    return arranged.read if files else arranged.as_stored


class _Arranged:
    """An array under one reading, chain after chain.

    In storage it is (outer, sites, inner), where `outer` and `inner` count fields. Unless they
    lie one after another, the first `read` copies them to a temporary file, in one pass.
    """

    def __init__(
        self, path: Path, raw: RawArray, reading: Reading, files: contextlib.ExitStack
    ) -> None:
        self._path, self._raw, self._reading, self._files = path, raw, reading, files
        letters = "".join(reading.layout[:: -1 if raw.column_major else 1])
        stored = letters.strip("cn")
        logical = [(axis, x) for axis, word in enumerate(reading.layout) for x in word if x in "LT"]
        indices = range(len(logical))
        in_storage = sorted(indices, key=lambda i: -logical[i][0] * raw.column_major)
        # T goes last, and the other sides keep their order.
        self._turn = [in_storage.index(i) + 1 for i in sorted(indices, key=lambda i: logical[i][1])]
        self._stored_shape = tuple(map(reading.extent, stored))
        self._sites = math.prod(reading.shape)
        self._inner = math.prod(map(reading.extent, letters.partition(stored)[2]))
        self._interleaved = reading.chains > 1 and letters.find("c") > letters.find("n") >= 0

    def _fields(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *self._stored_shape).transpose(0, *self._turn)

    def as_stored(self, start: int, stop: int) -> np.ndarray:
        """Some consecutive fields in the order of storage, with no copy on disk."""
        flat, sites, inner = self._raw.flat, self._sites, self._inner
        if inner == 1:
            return self._fields(flat(start * sites, stop * sites))
        outer, first = divmod(start, inner)
        count, base = min(stop - start, inner - first), outer * sites * inner
        if inner > _STRIP:
            starts = range(base + first, base + sites * inner, inner)
            return self._fields(np.array([flat(x, x + count) for x in starts]).T)
        parts = []
        for site, length in self._tiles():
            tile = flat(base + site * inner, base + (site + length) * inner)
            parts.append(tile.reshape(-1, inner)[:, first : first + count].copy())
        return self._fields(joined(parts).T)

    def _tiles(self) -> list[tuple[int, int]]:
        step = max(1, _TILE // self._inner)
        return [(site, min(step, self._sites - site)) for site in range(0, self._sites, step)]

    @functools.cached_property
    def _copy(self) -> Flat:
        """Each tile of sites with its axes swapped, so that a field's part of it is contiguous."""
        spool, inner = Spool(self._path, self._raw.dtype, self._files), self._inner
        tiles = self._tiles()
        for base in range(0, self._raw.size, self._sites * inner):
            for site, count in tiles:
                tile = self._raw.flat(base + site * inner, base + (site + count) * inner)
                spool.append(tile.reshape(count, inner).T)
        return spool.flat

    def _run(self, outer: int, first: int, last: int) -> np.ndarray:
        parts = []
        for site, count in self._tiles():
            base = (outer * self._sites + site) * self._inner
            parts.append(self._copy(base + first * count, base + last * count).reshape(-1, count))
        return np.concatenate(parts, 1)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Fields start to stop, in the file's number type."""
        if self._inner == 1 and not self._interleaved:
            return self.as_stored(start, stop)
        places = np.arange(start, stop)
        if self._interleaved:
            chain, step = divmod(places, self._reading.length)
            places = step * self._reading.chains + chain
        breaks = np.flatnonzero((np.diff(places) != 1) | (places[1:] % self._inner == 0)) + 1
        runs = ((*divmod(int(x[0]), self._inner), len(x)) for x in np.split(places, breaks))
        return self._fields(joined([self._run(outer, x, x + count) for outer, x, count in runs]))
