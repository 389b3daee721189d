"""The files of one level of a run, that is, of one lattice size.

A level has a table with a row of measurements for each configuration, and may also keep the
fields. A row of the table is written after everything else of its configuration, so the table also
records which configurations are done. That is how a killed run resumes.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import action_formula, components_in
from phi4rg.lattice.fields import Shape, field_with
from phi4rg.store.arrays import ZARR_METADATA, RowArray, write_group
from phi4rg.store.documents import reporting_bad_entries, versions
from phi4rg.store.files import atomic_write
from phi4rg.store.stretches import true_stretches

# The names of the two arrays in a level's folder.
FIELDS = "fields.zarr"
MEASUREMENTS = "measurements.zarr"

# Small pictures of the first few fields are kept for figures, even if the fields are not.
_PREVIEW_COUNT = 2
_PREVIEW_MAX_PIXELS = 512  # along each side
_PREVIEW_SUFFIX = "preview.npy"

_SHARED_FOLDER_ADVICE = "give an out on a file system that all hosts share"


def level_folder(run: Path, size: int) -> Path:
    """Return the folder in which a run keeps its level of L = `size`."""
    return run / f"L{size}"


def read_columns(folder: Path, rows: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Read a level's measurements by name, each of shape (n,).

    Args:
        folder: the level's folder.
        rows: the indices of the configurations to read, if the level is unfinished.
    """
    table = RowArray(folder / MEASUREMENTS, finished=rows is None)
    with reporting_bad_entries(table.path, "a table of measurements"):
        names = table.attributes["columns"]
        values = table.read() if rows is None else table.read_rows(rows)
        return dict(zip(names, values.T, strict=True))


def level_attributes(folder: Path) -> dict[str, Any]:
    """Return what a level records of its lattice, its couplings and its seed."""
    return RowArray(folder / MEASUREMENTS, finished=False).attributes


def written_rows(folder: Path) -> np.ndarray:
    """Return whether each configuration of a level is on disk now, as a mask of shape (n,)."""
    table = RowArray(folder / MEASUREMENTS, finished=False)
    is_written = table.rows_in_chunks()
    for start, stop in true_stretches(is_written):
        first_column = table.read(start, stop)[:, 0]
        is_written[start:stop] = np.isfinite(first_column)
    return is_written


def read_previews(folder: Path) -> list[np.ndarray]:
    """Read the pictures of a level's first fields, each a two-dimensional array."""
    paths = sorted(folder.glob(f"[0-9].{_PREVIEW_SUFFIX}"))
    return [np.load(path).astype(np.float32) for path in paths]


def create_level(
    folder: Path,
    shape: Shape,
    chunk_rows: int,
    columns: Sequence[str],
    attributes: Mapping[str, Any],
    *,
    keep_fields: bool,
) -> None:
    """Make the arrays of a level, or give them this length if they exist.

    Args:
        folder: the level's folder.
        shape: the number of fields and the shape of their lattice, (n, L, ..., L, T).
        chunk_rows: how many configurations are stored in each chunk.
        columns: the names of the measurements.
        attributes: the couplings by name, and whatever else both arrays should record.
        keep_fields: whether to store the fields as well as their measurements.
    """
    n = shape[0]
    dim = len(shape) - 1
    common_attributes = {
        "L": shape[1],
        "T": shape[-1],
        "dim": dim,
        **attributes,
        "action": action_formula(attributes),
        "versions": versions(),
    }

    # The metadata of the group would go on listing the arrays as complete.
    (folder / ZARR_METADATA).unlink(missing_ok=True)

    table_path = folder / MEASUREMENTS
    if (table_path / ZARR_METADATA).exists():
        # A table keeps its columns, even if this release measures more than the one that began it.
        columns = RowArray(table_path, finished=False).attributes["columns"]
    table_attributes = common_attributes | {"columns": list(columns)}
    RowArray.create(table_path, (n, len(columns)), chunk_rows, table_attributes, ["column"])

    if keep_fields:
        space_axes = ["x", "y", "z"][: dim - 1]
        field = field_with(components_in(attributes))
        axis_names = [*space_axes, "t", *("component" for _ in field.site_shape)]
        RowArray.create(
            folder / FIELDS, field.shape_on(shape), chunk_rows, common_attributes, axis_names
        )


class LevelWriter:
    """Writes batches of configurations to a level that `create_level` made.

    Attributes:
        folder: the level's folder.
        table: the measurements, of shape (n, columns).
        fields: the fields, of shape (n, L, ..., L, T), or None if they are not kept.
        chunk_rows: the configurations in one chunk. Two processes must not share a chunk.
        done: for each configuration, whether it was already there when the level was opened.
    """

    def __init__(self, folder: Path, n: int, *, has_fields: bool) -> None:
        self.folder = folder
        self.table = RowArray(folder / MEASUREMENTS, finished=False)
        self.fields = RowArray(folder / FIELDS, finished=False) if has_fields else None
        self._arrays = [array for array in (self.fields, self.table) if array is not None]
        if any(array.shape[0] != n for array in self._arrays):
            raise UserError(
                f"{folder} is not as the first process made it; {_SHARED_FOLDER_ADVICE}"
            )
        self.chunk_rows = max(array.chunk_shape[0] for array in self._arrays)
        self.done = written_rows(folder)

    def write(
        self, start: int, fields: Any, columns: Mapping[str, np.ndarray], chosen: np.ndarray
    ) -> None:
        """Store some configurations of a batch.

        Args:
            start: the index in the level of the batch's first configuration.
            fields: the batch, of shape (batch, L, ..., L, T). It may still be on its device.
            columns: its measurements by name, each of shape (batch,).
            chosen: a mask of shape (batch,), which is true for the configurations to store.
        """
        # Fields are copied from their device only if something is stored of them.
        if self.fields is not None or start < _PREVIEW_COUNT:
            fields = np.asarray(fields)
        rows = self._table_rows(columns, len(fields))
        for first, stop in true_stretches(chosen):
            if self.fields is not None:
                self.fields.write(start + first, fields[first:stop])
            for index in range(start + first, min(start + stop, _PREVIEW_COUNT)):
                self._write_preview(index, fields[index - start])
            # The measurements go last, because they mark their configurations as done.
            self.table.write(start + first, rows[first:stop])

    def _table_rows(self, columns: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """Arrange measurements in the table's order. What was not measured is NaN."""
        unmeasured = np.full(count, np.nan)
        names = self.table.attributes["columns"]
        return np.array([columns.get(name, unmeasured) for name in names]).T

    def _write_preview(self, index: int, phi: np.ndarray) -> None:
        """Store one plane of a field, thinned to a size that a figure can show.

        Of two components that is their angle, and of more it is component 0.
        """
        components = components_in(self.table.attributes)
        if components > 1:
            phi = np.arctan2(phi[..., 1], phi[..., 0]) if components == 2 else phi[..., 0]
        stride = math.ceil(max(phi.shape) / _PREVIEW_MAX_PIXELS)
        plane = phi
        while plane.ndim > 2:
            plane = plane[0]
        with atomic_write(self.folder / f"{index}.{_PREVIEW_SUFFIX}") as scratch:
            np.save(scratch, plane[::stride, ::stride].astype(np.float16))

    def check_complete(self) -> None:
        """Refuse a level in which this process cannot see every row."""
        if not written_rows(self.folder).all():
            raise UserError(
                f"{self.folder} lacks rows that another process wrote; {_SHARED_FOLDER_ADVICE}"
            )

    def stored(self, index: int) -> np.ndarray | None:
        """Return the field with this index if it is `done` and was kept, and otherwise None."""
        is_done = index < len(self.done) and self.done[index]
        if self.fields is None or not is_done:
            return None
        return self.fields.read(index, index + 1)[0]

    def finish(self) -> None:
        """Mark the level complete."""
        for array in self._arrays:
            array.finish()
        write_group(self.folder, self._arrays)
