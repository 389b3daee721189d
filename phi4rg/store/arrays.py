"""Zarr v3 arrays of float32 with one row for each configuration, through tensorstore.

A chunk is written atomically and has a checksum. Unwritten rows are NaN, so that no reader can
take them for data, and the attribute `complete` turns true only when every row is there.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorstore

from phi4rg.errors import UserError
from phi4rg.lattice.fields import Shape
from phi4rg.store.documents import (
    FORMAT,
    check_format,
    read_json,
    reporting_bad_entries,
    write_json,
)

# The file in which Zarr v3 describes an array or a group.
ZARR_METADATA = "zarr.json"

_FILE_KIND = "an array written by phi4rg"
# The codecs cannot take a chunk of more than 2 GB. This many float32 values are 256 MB.
_MAX_CHUNK_VALUES = 2**26


class RowArray:
    """An array on disk whose first axis counts configurations.

    Attributes:
        path: the folder that holds the array.
        shape: (n, ...), where n includes the rows that are not written yet.
        chunk_shape: the shape of the blocks in which it is stored, each in a file.
        attributes: what is recorded beside the values, such as the couplings.
    """

    def __init__(self, path: Path, *, finished: bool = True) -> None:
        """Open an existing array. Unless `finished` is false, it must be complete."""
        self.path = path
        self.metadata = read_json(path / ZARR_METADATA, _FILE_KIND)
        with reporting_bad_entries(path, _FILE_KIND):
            self.attributes: dict[str, Any] = self.metadata["attributes"]
            self.shape: Shape = tuple(self.metadata["shape"])
            check_format(self.attributes.get("format"), path, _FILE_KIND)
            if finished and not self.attributes["complete"]:
                raise UserError(f"{path} is unfinished; run its command again to complete it")
            self._store = _open_store(path, allow_missing_chunks=not finished)
            chunk_grid = self.metadata["chunk_grid"]
            self.chunk_shape: list[int] = chunk_grid["configuration"]["chunk_shape"]

    @classmethod
    def create(
        cls,
        path: Path,
        shape: Shape,
        chunk_rows: int,
        attributes: dict[str, Any],
        axis_names: Sequence[str],
    ) -> "RowArray":
        """Make an array, or give an existing one another length.

        That keeps its rows and its chunks. Rows beyond a shorter length are only hidden, and are
        there again when it grows.

        Args:
            path: the folder that holds the array.
            shape: (n, ...), with one row for each configuration.
            chunk_rows: how many rows a new array stores in each chunk.
            attributes: what to record beside the values.
            axis_names: the names of all axes after the first, for xarray.
        """
        if (path / ZARR_METADATA).exists():
            chunk_shape = cls(path, finished=False).chunk_shape
        else:
            chunk_shape = _chunk_shape(shape, chunk_rows)
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(shape),
            "data_type": "float32",
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": "NaN",
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "crc32c"},
            ],
            "dimension_names": ["configuration", *axis_names],
            "attributes": {"format": FORMAT, "complete": False} | attributes,
        }
        write_json(path / ZARR_METADATA, metadata)
        return cls(path, finished=False)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return the rows from `start` up to `stop`, after verifying their checksums."""
        try:
            return self._store[start:stop].read().result()
        except ValueError as error:
            # tensorstore appends its own source locations, in brackets.
            cause = str(error).split(" [")[0]
            raise UserError(
                f"{self.path} is damaged ({cause}); restore it, or make it again with a new out"
            ) from error

    def read_rows(self, indices: np.ndarray) -> np.ndarray:
        """Return the rows with these ascending indices, of which there must be at least one."""
        gaps = np.flatnonzero(np.diff(indices) > 1) + 1
        parts = [self.read(stretch[0], stretch[-1] + 1) for stretch in np.split(indices, gaps)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def rows_in_chunks(self) -> np.ndarray:
        """Mark the rows whose chunk has a file. The others are NaN, and need not be read."""
        chunk_rows = self.chunk_shape[0]
        has_file = np.zeros(self.shape[0], bool)
        for file in self.path.glob("c.*"):
            if chunk := re.fullmatch(r"c\.(\d+)(\.\d+)+", file.name):
                start = int(chunk[1]) * chunk_rows
                has_file[start : start + chunk_rows] = True
        return has_file

    def write(self, start: int, rows: np.ndarray) -> None:
        """Write rows from `start` on. Any that would lie beyond the array's end are dropped."""
        room = self.shape[0] - start
        rows = rows[:room].astype(np.float32, copy=False)
        self._store[start : start + len(rows)].write(rows).result()

    def finish(self) -> None:
        """Mark the array complete, and delete the lock files that killed writers left."""
        for leftover in self.path.glob("*.__lock"):
            leftover.unlink()
        self.attributes["complete"] = True
        write_json(self.path / ZARR_METADATA, self.metadata)


def _open_store(path: Path, *, allow_missing_chunks: bool) -> tensorstore.TensorStore:
    """Open the values of an array. A missing chunk reads as NaN if it is allowed."""
    spec = {
        "driver": "zarr3",
        # The path is resolved because tensorstore refuses "..".
        "kvstore": {"driver": "file", "path": str(path.resolve())},
        "fill_missing_data_reads": allow_missing_chunks,
        # A chunk has one writer, and Lustre may have no locks.
        "context": {"file_io_locking": {"mode": "none"}},
    }
    return tensorstore.open(spec).result()


def _chunk_shape(shape: Shape, chunk_rows: int) -> list[int]:
    """Return a chunk of whole rows, halved along the second axis for as long as it is too large."""
    chunk_shape = [chunk_rows, *shape[1:]]
    while math.prod(chunk_shape) > _MAX_CHUNK_VALUES:
        chunk_shape[1] = math.ceil(chunk_shape[1] / 2)
    return chunk_shape


def is_row_array(path: Path) -> bool:
    """Tell whether this folder is a `RowArray`, rather than another code's Zarr array."""
    if not (path / ZARR_METADATA).exists():
        return False
    attributes = read_json(path / ZARR_METADATA, "Zarr metadata").get("attributes")
    return isinstance(attributes, dict) and "complete" in attributes and "action" in attributes


def write_group(folder: Path, arrays: Sequence[RowArray]) -> None:
    """Make the folder that holds these arrays a Zarr group, which is what xarray opens."""
    members = {array.path.name: array.metadata for array in arrays}
    group = {
        "zarr_format": 3,
        "node_type": "group",
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
    }
    write_json(folder / ZARR_METADATA, group)
