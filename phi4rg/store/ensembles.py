"""An ensemble of fields on disk, ours or another code's, read a piece at a time."""

import contextlib
import functools
import itertools
import math
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import NAMES, STANDARD, completed, stated
from phi4rg.lattice.geometry import DIMENSIONS
from phi4rg.store.arrays import RowArray
from phi4rg.store.files import entries_of
from phi4rg.store.folder import read_summary
from phi4rg.store.foreign import RawArray, open_foreign, reading
from phi4rg.store.layouts import Extent, interpret, readings
from phi4rg.store.levels import FIELDS, MEASUREMENTS, level_folder

LARGEST_FIELD = 1e4
_PIECE_SITES = 2**22


class Ensemble:
    """`n` fields of one `shape`, whose L is `size`. Slice it for float32 arrays: `ensemble[:100]`.

    `known` holds all that the file says of its action, and `couplings` the terms that are on.
    Values are divided by `scale` as they are read.
    """

    def __init__(
        self, path: Path, raw: RawArray, dim: int, size: int | None, size_key: str, last: Extent
    ) -> None:
        if raw.dtype.kind != "f" or raw.dtype.itemsize not in (4, 8):
            raise UserError(
                f"{path} holds {raw.dtype} values; store the fields as float32 or float64"
            )
        named = raw.scalars.get("L")
        if named is not None and named not in [s for _, s in readings(raw.shape, dim, last)] + [
            size
        ]:
            interpret(path, raw.shape, dim, None, size_key, last)
            raise UserError(f"{path} states L={named:g} but has shape {raw.shape}; correct it")
        self.path, self.dim, self._raw, self.scale = path, dim, raw, 1.0
        self.n, self.shape = interpret(
            path, raw.shape, dim, size or (int(named) if named else None), size_key, last
        )
        self.size = self.shape[0]
        self.known = {name: raw.scalars[name] for name in NAMES if name in raw.scalars}
        self.couplings = stated(self.known)

    def __repr__(self) -> str:
        return f"<{self.n} fields of shape {self.shape} in {self.path}>"

    def __len__(self) -> int:
        return self.n

    def __getitem__(self, index: Any) -> np.ndarray:
        chosen = range(self.n)[index]
        if isinstance(chosen, int):
            return self.read(chosen, chosen + 1)[0]
        first = min(chosen, default=0)
        return self.read(first, max(chosen, default=-1) + 1)[np.array(chosen, int) - first]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Configurations start to stop. Values that no sampler could have made are refused."""
        fields = self._as_stored(start, stop)
        return fields if self.scale == 1 else fields / np.float32(self.scale)

    def _as_stored(self, start: int, stop: int) -> np.ndarray:
        per_field = self._raw.shape[0] // self.n
        with reading(self.path):
            rows = self._raw.rows(start * per_field, stop * per_field)
            rows = rows.reshape(stop - start, math.prod(self.shape))
        largest = np.abs(rows).max(1)
        for fault, wrong in (
            ("NaN or infinite values", ~np.isfinite(largest)),
            (f"values beyond {LARGEST_FIELD:g}", largest > LARGEST_FIELD),
            ("only zeros, as if never written", largest == 0),
        ):
            if wrong.any():
                raise UserError(
                    f"configuration {start + wrong.argmax()} of {self.path} has {fault}; "
                    "remove it, or make the ensemble again"
                )
        return rows.astype(np.float32, copy=False).reshape(-1, *self.shape)

    def pieces(self, n: int | None = None) -> Iterator[np.ndarray]:
        """The first `n` configurations, or all, a few megabytes at a time."""
        return itertools.starmap(self.read, self._spans(n or self.n))

    def _spans(self, n: int) -> Iterator[tuple[int, int]]:
        rows = math.ceil(_PIECE_SITES / math.prod(self.shape))
        return ((start, min(start + rows, n)) for start in range(0, n, rows))

    @functools.cached_property
    def fingerprint(self) -> str:
        """The size and a checksum of the values. Computing it verifies every configuration."""
        checksum = 0
        for piece in itertools.starmap(self._as_stored, self._spans(self.n)):
            checksum = zlib.crc32(np.ascontiguousarray(piece).data, checksum)
        return f"{self.n} fields of L={self.size} with checksum {checksum:08x}"


def _stored_fields(path: Path, size: int | None) -> Path:
    """The array that a folder stands for: itself, a level's, or a run's largest or of `size`."""
    if (path / FIELDS).exists():
        return path / FIELDS
    if (path / MEASUREMENTS).exists():
        raise UserError(f"the level in {path} holds no fields; make them with store=all")
    if (path / "zarr.json").exists():
        return path
    with entries_of(path, "a run"):
        sizes = [level["L"] for level in read_summary(path)["levels"]]
    sizes = [s for s in sizes if (level_folder(path, s) / FIELDS).exists()]
    if not sizes:
        raise UserError(f"the run in {path} holds no fields; make one with store=last")
    return level_folder(path, size if size and size in sizes else sizes[-1]) / FIELDS


def _last_extent(raw: RawArray, dim: int, given: int | Extent | None) -> Extent:
    """A file's own T counts only if its shape bears it out: it may be a temperature."""
    own, size = raw.scalars.get("T"), raw.scalars.get("L")
    if own and any(size in (None, x) for _, x in readings(raw.shape, dim, lambda _: own)):
        flat = len(raw.shape) == 2 and raw.shape[1] != own
        given = int(own) if size or not flat else given
    return given if callable(given) else lambda size: given or size


def open_ensemble(
    path: Path | str,
    key: str | None = None,
    dim: int | None = None,
    size: int | None = None,
    size_key: str = "L",
    T: int | Extent | None = None,
) -> Ensemble:
    """A run's folder, a fields.zarr, or a .npy, .npz or HDF5 file.

    `key` names the array in a file of several; `dim` and `size` settle an ambiguous shape, and a
    message about the size calls it `size_key`. `T`, a number or a function of L, admits a last axis
    that is not L long, where the file does not state so itself.
    """
    path = Path(path)
    if not (path.is_dir() or path.is_file()):
        raise UserError(f"{path} does not exist; give a run's folder, or a .npy, .npz or HDF5 file")
    with contextlib.ExitStack() as files:
        if path.is_dir():
            array = RowArray(_stored_fields(path, size))
            with entries_of(array.path, "an array of fields"):
                scalars = {k: float(array.attributes[k]) for k in (*STANDARD, "L", "dim")}
                scalars = completed(stated(array.attributes)) | scalars | {"T": array.shape[-1]}
            raw = RawArray(array.shape, np.dtype(np.float32), array.read, scalars)
        else:
            raw = open_foreign(path, key, files)
        named = int(raw.scalars.get("dim", dim or 2))
        if named not in DIMENSIONS or dim not in (None, named):
            raise UserError(
                f"{path} has dim={named}, not dim={dim or 2}; give that, or other fields"
            )
        ensemble = Ensemble(path, raw, named, size, size_key, _last_extent(raw, named, T))
        weakref.finalize(ensemble, files.pop_all().close)
    return ensemble
