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
from phi4rg.lattice.couplings import COUPLING_NAMES, STANDARD, couplings_in, with_absent_couplings
from phi4rg.lattice.geometry import DIMENSIONS
from phi4rg.store.arrays import RowArray, is_ours
from phi4rg.store.files import entries_of, local_path
from phi4rg.store.folder import is_run, read_summary
from phi4rg.store.foreign import RawArray, open_foreign, reading
from phi4rg.store.foreign.arranging import fields_of
from phi4rg.store.foreign.interpreting import Interpreter
from phi4rg.store.foreign.layouts import Extent, Reading, readings, stated_dimension
from phi4rg.store.foreign.raw import Flat
from phi4rg.store.foreign.stated import OURS
from phi4rg.store.levels import FIELDS, MEASUREMENTS, level_folder

LARGEST_FIELD = 1e4
_PIECE_SITES = 2**22


class Ensemble:
    """`n` fields of one `shape`, whose L is `size`. Slice it for float32 arrays: `ensemble[:100]`.

    `known` holds all that the file says of its action, and `couplings` the terms that are on.
    Values are divided by `scale` as they are read. `notes` tell how its axes were understood.
    """

    def __init__(
        self, path: Path, found: Reading, read: Flat, scalars: dict[str, Any], notes: list[str]
    ) -> None:
        self.path, self._read, self.scale, self.notes = path, read, 1.0, notes
        self.n, self.shape, self.dim, self.size = found.n, found.shape, found.dim, found.shape[0]
        self.known = {name: scalars[name] for name in COUPLING_NAMES if name in scalars}
        self.couplings = couplings_in(self.known)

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
        if start >= stop:
            return np.empty((0, *self.shape), np.float32)
        with reading(self.path):
            fields = self._read(start, stop)
        with np.errstate(invalid="ignore"):
            largest = np.abs(fields).reshape(len(fields), -1).max(1)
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
        return np.ascontiguousarray(fields, np.float32)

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


def _stored_fields(path: Path, size: int | None) -> Path | None:
    """The array that our own folder stands for: itself, a level's, or a run's last or of `size`."""
    if (path / FIELDS).exists():
        return path / FIELDS
    if (path / MEASUREMENTS).exists():
        raise UserError(f"the level in {path} holds no fields; make them with store=all")
    if is_ours(path):
        return path
    if not is_run(path):
        return None
    with entries_of(path, "a run"):
        sizes = [level["L"] for level in read_summary(path)["levels"]]
    sizes = [s for s in sizes if (level_folder(path, s) / FIELDS).exists()]
    if not sizes:
        raise UserError(f"the run in {path} holds no fields; make one with store=last")
    return level_folder(path, size if size and size in sizes else sizes[-1]) / FIELDS


def _last_extent(raw: RawArray, dim: int, given: int | Extent | None) -> Extent:
    """A file's own T counts only if its shape bears it out: it may be a temperature."""
    own, size = raw.scalars.get("T"), raw.scalars.get("L")
    fitting = readings(raw.shape, dim, lambda _: own) if own else []
    if any(x.shape[0] == size if size else "T" in x.layout and not x.rare for x in fitting):
        given = int(own or 0)
    return given if callable(given) else lambda size: given or size


def _dimension(path: Path, named: float | None, given: int | None) -> int:
    dim = (given or 2) if named is None else named
    if dim not in DIMENSIONS or given not in (None, dim):
        raise UserError(f"{path} has dim={dim:g}, not dim={given or 2}; give that, or other fields")
    return int(dim)


def _own(path: Path, array: RowArray, dim: int | None, size: int | None, key: str) -> Ensemble:
    with entries_of(array.path, "an array of fields"):
        scalars = with_absent_couplings(couplings_in(array.attributes))
        scalars |= {name: float(array.attributes[name]) for name in STANDARD}
        _dimension(path, len(array.shape) - 1, dim)
        found = Reading((), array.shape[1:], 1, array.shape[0])
    if size not in (None, found.shape[0]):
        raise UserError(
            f"{path} has shape {array.shape}, which does not fit {key}={size}; "
            f"give {key}={found.shape[0]} (n={found.n})"
        )
    return Ensemble(path, found, array.read, scalars, [])


def _interpreted(known: Interpreter, layout: str | None) -> Reading:
    path, raw = known.path, known.raw
    if raw.dtype.kind != "f" or raw.dtype.itemsize not in (4, 8):
        raise UserError(f"{path} holds {raw.dtype} values; store the fields as float32 or float64")
    if (named := raw.scalars.get("L")) is not None:
        sizes = [x.shape[0] for x in readings(raw.shape, known.dim, known.last)]
        if sizes and named not in (*sizes, known.size):
            raise UserError(f"{path} states L={named:g} but has shape {raw.shape}; correct it")
        known.size = known.size or int(named)
    if OURS in raw.scalars and len(raw.shape) == known.dim + 1:
        layout = "n" + "L" * known.dim
    return known.stated(layout) if layout else known.inferred()


def open_ensemble(
    path: Path | str,
    key: str | None = None,
    dim: int | None = None,
    size: int | None = None,
    size_key: str = "L",
    T: int | Extent | None = None,
    layout: str | None = None,
) -> Ensemble:
    """A run's folder, a fields.zarr, or another code's file or folder.

    `key` names the array in a file of several. `dim`, `size` and `layout`, such as "LLn", settle
    an ambiguous shape, and a message about the size calls it `size_key`. `T`, a number or a
    function of L, admits a last axis that is not L long, where the file does not state so itself.
    """
    path = local_path(path)
    if not (path.is_dir() or path.is_file()):
        raise UserError(f"{path} does not exist; give a run's folder, or a file of fields")
    if path.is_dir() and (stored := _stored_fields(path, size)):
        return _own(path, RowArray(stored), dim, size, size_key)
    with contextlib.ExitStack() as files, reading(path):
        raw = open_foreign(path, key, files)
        dim = _dimension(path, raw.scalars.get("dim"), dim or stated_dimension(layout or ""))
        known = Interpreter(path, raw, dim, size, size_key, _last_extent(raw, dim, T))
        found, kept = _interpreted(known, layout), files.pop_all()
        read = fields_of(path, raw, found, kept)
        ensemble = Ensemble(path, found, read, raw.scalars, known.notes)
        weakref.finalize(ensemble, kept.close)
    return ensemble
