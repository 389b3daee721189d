"""An ensemble of fields on disk, ours or another code's, which is read a piece at a time."""

import math
import weakref
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import (
    COUPLING_NAMES,
    STANDARD,
    components_in,
    couplings_in,
    with_absent_couplings,
)
from phi4rg.lattice.fields import Shape, field_with
from phi4rg.store.arrays import RowArray, is_row_array
from phi4rg.store.damaged_fields import refuse_damaged_fields
from phi4rg.store.dimension import agreed_components, agreed_dimension
from phi4rg.store.documents import reporting_bad_entries
from phi4rg.store.files import local_path
from phi4rg.store.folder import is_run, is_unfinished, read_summary
from phi4rg.store.foreign import open_foreign_fields
from phi4rg.store.foreign.layouts import Extent
from phi4rg.store.foreign.raw import reporting_damage
from phi4rg.store.levels import FIELDS, MEASUREMENTS, level_folder, written_rows
from phi4rg.store.progress import finished_rows_of_run, note_on_unfinished, nothing_finished

# A pass over a whole ensemble reads about this many sites at a time, which are 16 MB of float32.
_SITES_PER_PIECE = 2**22


class FieldSource:
    """The fields of one file as they are stored. An `Ensemble` and all its views share one.

    Attributes:
        path: the file or folder.
        n: the number of fields.
        shape: the shape of one field, (L, ..., L, T) or (L, ..., L, T, N).
    """

    def __init__(
        self, path: Path, n: int, shape: Shape, read_fields: Callable[[int, int], np.ndarray]
    ) -> None:
        self.path = path
        self.n = n
        self.shape = shape
        self._read_fields = read_fields
        self._checksums: dict[int, int] = {}

    def read(self, start: int, stop: int, check_before: int | None = None) -> np.ndarray:
        """Return the fields from `start` up to `stop` as float32, after checking their values.

        With `check_before`, the fields from that index on are returned even if they are damaged.
        """
        if start >= stop:
            return np.empty((0, *self.shape), np.float32)
        with reporting_damage(self.path):
            fields = self._read_fields(start, stop)
        checked_count = len(fields) if check_before is None else check_before - start
        if checked_count > 0:
            refuse_damaged_fields(fields[:checked_count], self.path, start)
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(fields, np.float32)

    def piece_bounds(self, n: int) -> Iterator[tuple[int, int]]:
        """Yield the start and the stop of each piece of the first `n` fields."""
        fields_per_piece = math.ceil(_SITES_PER_PIECE / math.prod(self.shape))
        for start in range(0, n, fields_per_piece):
            yield start, min(start + fields_per_piece, n)

    def checksum(self, used: int) -> int:
        """Return the CRC-32 of all the fields as float32. The first `used` must be undamaged."""
        if used not in self._checksums:
            checksum = 0
            for start, stop in self.piece_bounds(self.n):
                checksum = zlib.crc32(self.read(start, stop, check_before=used).data, checksum)
            self._checksums[used] = checksum
        return self._checksums[used]


class Ensemble:
    """Fields on disk, which are read only when they are asked for. `open_ensemble` makes one.

    Index it like an array of shape (n, L, ..., L, T), or (n, L, ..., L, T, N) with N components:

        ensemble = open_ensemble("runs/a")
        phi = ensemble[0]
        first_hundred = ensemble[:100]

    Attributes:
        path: the file or folder that was opened.
        n: the number of fields.
        shape: the shape of the lattice, (L, ..., L, T).
        components: N.
        field_shape: the shape of one field, which has a further axis if N is above 1.
        dim: the number of lattice dimensions.
        size: L.
        known: every coupling that the file states, even if it states that it is 0.
        couplings: those of them that are on, and kappa and lam in any case.
        notes: sentences that tell the user how the axes of another code's file were understood,
            or how much of an unfinished run is there.
        scale: the number by which values are divided as they are read.
    """

    def __init__(
        self, source: FieldSource, stated: Mapping[str, Any], notes: Sequence[str] = ()
    ) -> None:
        self._source = source
        self.path = source.path
        self.n = source.n
        self.components = components_in(stated)
        self.field_shape = source.shape
        self.dim = len(source.shape) - len(field_with(self.components).site_shape)
        self.shape = source.shape[: self.dim]
        self.size = source.shape[0]
        self.known = {name: stated[name] for name in COUPLING_NAMES if name in stated}
        self.couplings = couplings_in(self.known)
        self.notes = list(notes)
        self.scale = 1.0

    def __repr__(self) -> str:
        return f"<{self.n} fields of shape {self.field_shape} in {self.path}>"

    def __len__(self) -> int:
        return self.n

    def __getitem__(self, index: Any) -> np.ndarray:
        """Read one field, or a slice of the fields.

        Args:
            index: an integer or a slice. Negative numbers count from the end.

        Returns:
            A float32 array, of shape (L, ..., L, T) for an integer and (count, L, ..., L, T) for
            a slice.
        """
        selected = range(self.n)[index]
        if isinstance(selected, int):
            return self.read(selected, selected + 1)[0]
        # A slice may have a step, so read the stretch that it spans and pick from that.
        start = min(selected, default=0)
        stop = max(selected, default=-1) + 1
        return self.read(start, stop)[np.array(selected, int) - start]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Read all the fields, so that `np.asarray(ensemble)` has shape (n, L, ..., L, T)."""
        return np.asarray(self[:], dtype)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read consecutive fields.

        Args:
            start: the index of the first field.
            stop: the index after the last one, at most `n`.

        Returns:
            A float32 array of shape (stop - start, L, ..., L, T).

        Raises:
            UserError: if the file is damaged, or a field has values that no sampler could make.
        """
        fields = self._source.read(start, stop)
        if self.scale == 1:
            return fields
        return fields / np.float32(self.scale)

    def pieces(self, n: int | None = None) -> Iterator[np.ndarray]:
        """Read the fields in order, a few megabytes at a time, so that any number fits in memory.

        Args:
            n: how many fields to read, counted from the first. By default all are read.

        Returns:
            An iterator over float32 arrays of shape (count, L, ..., L, T).
        """
        bounds = self._source.piece_bounds(n or self.n)
        return (self.read(start, stop) for start, stop in bounds)

    def divided_by(self, scale: float) -> "Ensemble":
        """Return a view of the same fields in another normalization. Nothing is read or copied.

        Args:
            scale: the number by which to divide this ensemble's values.

        Returns:
            An ensemble with the same shape, couplings and `fingerprint`. It stays readable after
            this one is gone, and this one is not changed.
        """
        view = Ensemble(self._source, self.known, self.notes)
        view.scale = self.scale * scale
        return view

    @property
    def fingerprint(self) -> str:
        """A text with n, L and a checksum of the stored values, whatever the `scale`.

        The first use reads every field, and so verifies the whole file.
        """
        return self.fingerprint_verifying(self.n)

    def fingerprint_verifying(self, n: int) -> str:
        """Return the same `fingerprint`, but refuse damage only among the first `n` fields."""
        return f"{self.n} fields of L={self.size} with checksum {self._source.checksum(n):08x}"


def open_ensemble(
    path: Path | str,
    key: str | None = None,
    dim: int | None = None,
    size: int | None = None,
    size_key: str = "L",
    T: int | Extent | None = None,
    layout: str | None = None,
    header: int = 0,
    components: int | None = None,
) -> Ensemble:
    """Open stored fields, whether phi4rg or another code wrote them.

    Usually `path` is enough. The other arguments settle what a file leaves open, and an error
    says which of them is needed. docs/files.md lists the formats and the layouts. An
    unfinished run opens with the fields that it has.

    Args:
        path: a run's folder, a level's folder, a fields.zarr, or another code's file or folder.
        key: the name of the array in a file of several. A `*` in it joins all names that match.
        dim: the number of lattice dimensions. By default it is the file's or the layout's, or 2.
        size: L. In a run's folder it picks the level, which by default is the last with fields.
        size_key: the setting by which messages call `size`, such as "cascade.root_L".
        T: the length of the last lattice axis, as a number or as a function of L. It is needed
            only if T differs from L and the file does not say so.
        layout: what the axes of the stored array mean, such as "LLn" for the shape (L, L, n).
        header: how many bytes to skip at the start of each raw binary file.
        components: N. By default it is the file's, or 1. Another code may store the components
            before or after the sides of the lattice.

    Returns:
        An `Ensemble`, which is indexed like a float32 array of shape (n, L, ..., L, T), or
        (n, L, ..., L, T, N) if N is above 1.

    Raises:
        UserError: if the file is damaged, is ambiguous, or contradicts an argument.
    """
    path = local_path(path)
    if not (path.is_dir() or path.is_file()):
        raise UserError(f"{path} does not exist; give a run's folder, or a file of fields")

    array_path = _find_our_fields(path, size) if path.is_dir() else None
    if array_path is not None:
        ensemble = _open_our_fields(path, array_path, dim, size, size_key)
        agreed_components(path, in_file=ensemble.components, requested=components)
        return ensemble

    foreign = open_foreign_fields(
        path,
        key=key,
        dim=dim,
        size=size,
        size_key=size_key,
        T=T,
        layout=layout,
        header=header,
        components=components,
    )
    source = FieldSource(path, foreign.n, foreign.shape, foreign.read)
    # The files stay open for as long as the ensemble, or any view of it, uses the source.
    weakref.finalize(source, foreign.open_files.close)
    return Ensemble(source, foreign.scalars, foreign.notes)


def _find_our_fields(folder: Path, size: int | None) -> Path | None:
    """Return the array of fields that one of our folders stands for, or None for another code's.

    The folder may be a level, the array itself, or a run.
    """
    if (folder / FIELDS).exists():
        return folder / FIELDS
    if (folder / MEASUREMENTS).exists():
        raise UserError(f"the level in {folder} holds no fields; make them with store=all")
    if is_row_array(folder):
        return folder
    if is_run(folder):
        return _find_fields_of_run(folder, size)
    return None


def _find_fields_of_run(run: Path, size: int | None) -> Path:
    """Return a run's array of fields of this size, or failing that of its last stored level."""
    if is_unfinished(run):
        sizes = list(finished_rows_of_run(run))
    else:
        with reporting_bad_entries(run, "a run"):
            sizes = [level["L"] for level in read_summary(run)["levels"]]
    stored_sizes = [L for L in sizes if (level_folder(run, L) / FIELDS).exists()]
    if not stored_sizes:
        raise UserError(f"the run in {run} holds no fields; make one with store=last")
    if size and size in stored_sizes:
        return level_folder(run, size) / FIELDS
    return level_folder(run, stored_sizes[-1]) / FIELDS


def _open_our_fields(
    path: Path, array_path: Path, dim: int | None, size: int | None, size_key: str
) -> Ensemble:
    """Make an ensemble of one of our arrays, after checking it against `dim` and `size`."""
    ensemble = open_array_of_fields(path, array_path, _rows_if_unfinished(array_path))
    agreed_dimension(path, in_file=ensemble.dim, requested=dim)
    if size not in (None, ensemble.size):
        raise UserError(
            f"{path} has shape {(ensemble.n, *ensemble.shape)}, which does not fit "
            f"{size_key}={size}; give {size_key}={ensemble.size} (n={ensemble.n})"
        )
    return ensemble


def _rows_if_unfinished(array_path: Path) -> np.ndarray | None:
    """Return the indices of the written fields, or None if that is all, or cannot be told."""
    level = array_path.parent
    is_complete = RowArray(array_path, finished=False).attributes.get("complete")
    if is_complete or not (level / MEASUREMENTS).exists():
        return None
    rows = np.flatnonzero(written_rows(level))
    if len(rows) == 0:
        raise nothing_finished(level)
    return rows


def open_array_of_fields(path: Path, array_path: Path, rows: np.ndarray | None) -> Ensemble:
    """Make an ensemble of one of our arrays.

    Args:
        path: what messages call it.
        array_path: its folder.
        rows: the indices of the fields to take from an unfinished array. None takes all of a
            finished one.
    """
    array = RowArray(array_path, finished=rows is None)
    with reporting_bad_entries(array.path, "an array of fields"):
        # We record every term that is on, so the file also tells that all others are off.
        couplings = with_absent_couplings(couplings_in(array.attributes))
        for name in STANDARD:
            couplings[name] = float(array.attributes[name])
        n, *sides = array.shape
    if rows is None:
        return Ensemble(FieldSource(path, n, tuple(sides), array.read), couplings)

    def read_finished(start: int, stop: int) -> np.ndarray:
        return array.read_rows(rows[start:stop])

    source = FieldSource(path, len(rows), tuple(sides), read_finished)
    notes = [note_on_unfinished(path, len(rows), n)] if len(rows) < n else []
    return Ensemble(source, couplings, notes)
