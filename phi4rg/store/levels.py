"""One lattice size of a run: its fields, and its measurements, which record what is done."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import action_formula
from phi4rg.store.arrays import RowArray, write_group
from phi4rg.store.files import entries_of, replacing, versions

FIELDS, MEASUREMENTS, PREVIEW = "fields.zarr", "measurements.zarr", "preview.npy"
PREVIEWS, _PREVIEW_SIDE = 2, 512
_SHARED = "give an out on a file system that all hosts share"


def level_folder(run: Path, size: int) -> Path:
    """Where a run keeps this size."""
    return run / f"L{size}"


def read_columns(folder: Path, *, finished: bool = True) -> dict[str, np.ndarray]:
    """The per-configuration measurements of a level, by name."""
    array = RowArray(folder / MEASUREMENTS, finished=finished)
    with entries_of(array.path, "a table of measurements"):
        return dict(zip(array.attributes["columns"], array.read().T, strict=True))


def create_level(
    folder: Path,
    shape: tuple[int, ...],
    chunk_rows: int,
    columns: Sequence[str],
    attributes: Mapping[str, Any],
    *,
    keep_fields: bool,
) -> None:
    """Make or lengthen the arrays of a level of fields of `shape` (n, L, ..., T)."""
    common = {"L": shape[1], "T": shape[-1], "dim": len(shape) - 1, **attributes}
    common |= {"action": action_formula(attributes), "versions": versions()}
    (folder / "zarr.json").unlink(missing_ok=True)  # it lists the arrays as finished
    if (folder / MEASUREMENTS / "zarr.json").exists():  # perhaps from a release with fewer columns
        columns = RowArray(folder / MEASUREMENTS, finished=False).attributes["columns"]
    table = common | {"columns": list(columns)}
    RowArray.create(folder / MEASUREMENTS, (shape[0], len(columns)), chunk_rows, table, ["column"])
    if keep_fields:
        RowArray.create(folder / FIELDS, shape, chunk_rows, common, [*"xyz"[: len(shape) - 2], "t"])


class LevelWriter:
    """Writes blocks to a level that `create_level` made."""

    def __init__(self, folder: Path, n: int, *, has_fields: bool) -> None:
        self.folder = folder
        self.table = RowArray(folder / MEASUREMENTS, finished=False)
        self.fields = RowArray(folder / FIELDS, finished=False) if has_fields else None
        self._arrays = [array for array in (self.fields, self.table) if array is not None]
        if any(array.shape[0] != n for array in self._arrays):
            raise UserError(f"{folder} is not as the first process made it; {_SHARED}")
        self.chunk_rows = max(array.chunk[0] for array in self._arrays)
        self.done = self._written()

    def _written(self) -> np.ndarray:
        return np.isfinite(self.table.read()[:, 0])

    def write(
        self, start: int, fields: Any, columns: Mapping[str, np.ndarray], chosen: np.ndarray
    ) -> None:
        """Store a block's `chosen` rows. The measurements go last, and vouch for the rest."""
        if self.fields is not None or start < PREVIEWS:
            fields = np.asarray(fields)  # all others stay on their device
        absent = np.full(len(fields), np.nan)
        table = np.array([columns.get(x, absent) for x in self.table.attributes["columns"]]).T
        for first, last in np.flatnonzero(np.diff(chosen, prepend=0, append=0)).reshape(-1, 2):
            if self.fields is not None:
                self.fields.write(start + first, fields[first:last])
            for index in range(start + first, min(PREVIEWS, start + last)):
                with replacing(self.folder / f"{index}.{PREVIEW}") as scratch:
                    np.save(scratch, _picture(fields[index - start]))
            self.table.write(start + first, table[first:last])

    def check_whole(self) -> None:
        """Refuse a level in which this process cannot see every row."""
        if not self._written().all():
            raise UserError(f"{self.folder} lacks rows that another process wrote; {_SHARED}")

    def stored(self, index: int) -> np.ndarray | None:
        """A finished configuration, if it was kept."""
        if self.fields is None or index >= len(self.done) or not self.done[index]:
            return None
        return self.fields.read(index, index + 1)[0]

    def finish(self) -> None:
        """Mark the level complete."""
        for array in self._arrays:
            array.finish()
        write_group(self.folder, self._arrays)


def _picture(phi: np.ndarray) -> np.ndarray:
    """A plane of the field, thinned to a size that a figure can show."""
    plane, step = phi[(0,) * (phi.ndim - 2)], -(-max(phi.shape) // _PREVIEW_SIDE)
    return plane[::step, ::step].astype(np.float16)


def read_previews(folder: Path) -> list[np.ndarray]:
    """Pictures of a level's first configurations."""
    return [np.load(path).astype(np.float32) for path in sorted(folder.glob(f"[0-9].{PREVIEW}"))]
