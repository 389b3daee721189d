"""Zarr v3 arrays of float32 rows, through tensorstore.

A chunk is written atomically and has a checksum. Unwritten rows are NaN, so that no reader can
take them for data, and `complete` turns true only when every row is there.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorstore

from phi4rg.errors import UserError
from phi4rg.store.files import FORMAT, check_format, entries_of, read_json, write_json

_WHAT = "an array written by phi4rg"
_LARGEST_CHUNK = 2**26  # elements; the codecs cannot take more than 2 GB


def is_ours(path: Path) -> bool:
    """Whether this folder is a `RowArray`, rather than another code's Zarr."""
    if not (path / "zarr.json").exists():
        return False
    attributes = read_json(path / "zarr.json", "Zarr metadata").get("attributes")
    return isinstance(attributes, dict) and {"complete", "action"} <= attributes.keys()


class RowArray:
    """An array on disk whose first axis counts configurations."""

    def __init__(self, path: Path, *, finished: bool = True) -> None:
        self.path = path
        self._metadata = read_json(path / "zarr.json", _WHAT)
        with entries_of(path, _WHAT):
            self.attributes: dict[str, Any] = self._metadata["attributes"]
            self.shape: tuple[int, ...] = tuple(self._metadata["shape"])
            check_format(self.attributes.get("format"), path, _WHAT)
            if finished and not self.attributes["complete"]:
                raise UserError(f"{path} is unfinished; run its command again to complete it")
            spec = {
                "driver": "zarr3",
                "kvstore": {"driver": "file", "path": str(path.resolve())},  # it refuses ".."
                "fill_missing_data_reads": not finished,
                # A chunk has one writer, and Lustre may have no locks.
                "context": {"file_io_locking": {"mode": "none"}},
            }
            self._store = tensorstore.open(spec).result()
            self.chunk: list[int] = self._metadata["chunk_grid"]["configuration"]["chunk_shape"]

    @classmethod
    def create(
        cls,
        path: Path,
        shape: tuple[int, ...],
        chunk_rows: int,
        attributes: dict[str, Any],
        axes: Sequence[str],
    ) -> "RowArray":
        """Make the array, or lengthen it, keeping its rows and chunks. `axes` names the others."""
        chunk = [chunk_rows, *shape[1:]]
        while np.prod(chunk) > _LARGEST_CHUNK:
            chunk[1] = -(-chunk[1] // 2)
        if (path / "zarr.json").exists():
            chunk = cls(path, finished=False).chunk
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(shape),
            "data_type": "float32",
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": "NaN",
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "crc32c"},
            ],
            "dimension_names": ["configuration", *axes],
            "attributes": {"format": FORMAT, "complete": False} | attributes,
        }
        write_json(path / "zarr.json", metadata)
        return cls(path, finished=False)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Rows start to stop, with their checksums verified."""
        try:
            return self._store[start:stop].read().result()
        except ValueError as error:
            cause = str(error).split(" [")[0]
            raise UserError(
                f"{self.path} is damaged ({cause}); restore it, or make it again with a new out"
            ) from error

    def write(self, start: int, rows: np.ndarray) -> None:
        """Write rows from `start`, dropping those beyond the end."""
        rows = rows[: self.shape[0] - start]
        self._store[start : start + len(rows)].write(rows.astype(np.float32, copy=False)).result()

    def finish(self) -> None:
        """Mark the array complete, and clear what killed writers left."""
        for leftover in self.path.glob("*.__lock"):
            leftover.unlink()
        self.attributes["complete"] = True
        write_json(self.path / "zarr.json", self._metadata)


def write_group(folder: Path, arrays: Sequence[RowArray]) -> None:
    """Make a Zarr group of the folder of these arrays, which is what xarray opens."""
    members = {array.path.name: array._metadata for array in arrays}
    listed = {"kind": "inline", "must_understand": False, "metadata": members}
    group = {"zarr_format": 3, "node_type": "group", "consolidated_metadata": listed}
    write_json(folder / "zarr.json", group)
