"""Writing fields and observables in the formats that other codes read."""

import contextlib
import csv
import getpass
import gzip
import io
import json
import math
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.lattice.conventions import MASS_COUPLINGS, stated_couplings
from phi4rg.lattice.couplings import (
    COMPONENTS,
    MAGNETIZATION,
    POTENTIAL,
    Couplings,
    action_formula,
    components_in,
)
from phi4rg.lattice.fields import Shape, field_with
from phi4rg.store.documents import FORMAT
from phi4rg.store.files import atomic_write, write_text

_EXPORTED_DTYPE = "<f4"  # little-endian float32, on any machine
# An HDF5 chunk holds as many small fields as make 1 MB, which is the library's default cache.
_HDF5_CHUNK_SITES = 2**18
# A large field is cut into chunks with sides of at most this length.
_HDF5_MAX_CHUNK_SIDE = 512
# pyerrors records these, but they are private, and two equal runs would differ in them.
_PYERRORS_PRIVATE_KEYS = ("who", "date", "host")
# A spreadsheet runs a cell that begins with one of these as a formula.
_STARTS_OF_FORMULAS = ("=", "+", "-", "@")


def _export_metadata(
    shape: Shape, couplings: Couplings, convention: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Return what an export states beside fields of shape (n, L, ..., L, T[, N]).

    Fields in a mass convention get no kappa, lam or h, so that no reader takes them for phi.
    """
    components = components_in(couplings)
    shape = shape[: len(shape) - len(field_with(components).site_shape)]
    metadata: dict[str, Any] = {}
    formula = action_formula(couplings)
    if convention:
        formula = f"The fields are Phi = field_scale phi. With the kappa and lam of phi, {formula}"
        metadata = {name: convention[name] for name in (*MASS_COUPLINGS, "half", "field_scale")}
        couplings = stated_couplings(couplings, len(shape) - 1, convention)
    for name, value in couplings.items():
        if name == "lam":
            metadata["lambda"] = value  # as the paper's authors call it
        elif name == "h" and convention:
            metadata["H"] = value
        elif name == MAGNETIZATION:
            if value is not None:
                metadata["fixed_mean_of_Phi" if convention else f"fixed_{name}"] = value
        elif name == POTENTIAL:
            metadata[name] = json.dumps(value)
        else:
            metadata[name] = value
    return metadata | {
        "L": shape[1],
        "T": shape[-1],
        "dim": len(shape) - 1,
        COMPONENTS: components,
        "action": formula,
        "format": FORMAT,
    }


def write_npz(
    path: Path,
    pieces: Iterable[np.ndarray],
    shape: Shape,
    couplings: Couplings,
    convention: Mapping[str, Any] | None = None,
) -> None:
    """Write fields as the paper's authors do: an .npz file with `phi`, `kappa`, `lambda` and `L`.

    Args:
        path: the file to write.
        pieces: consecutive batches of the fields, each of shape (count, L, ..., L, T).
        shape: the shape of all the pieces together, (n, L, ..., L, T), and then any N above 1.
        couplings: the couplings to record, by name.
        convention: the `ConventionEntry` of the fields, if they are those of a mass convention.
    """
    # `np.savez` would need all the fields in memory, so the archive is put together here.
    with atomic_write(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        with archive.open(zipfile.ZipInfo("phi.npy"), "w", force_zip64=True) as member:
            header = {"descr": _EXPORTED_DTYPE, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(member, header)
            for piece in pieces:
                member.write(piece.astype(_EXPORTED_DTYPE).tobytes())
        for name, value in _export_metadata(shape, couplings, convention).items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, np.array(value))


def write_hdf5(
    path: Path,
    pieces: Iterable[np.ndarray],
    shape: Shape,
    couplings: Couplings,
    convention: Mapping[str, Any] | None = None,
) -> None:
    """Write fields as an HDF5 dataset `phi` with checksums, and the couplings as attributes.

    The arguments are those of `write_npz`.
    """
    import h5py  # only now, since most runs never need it

    with (
        atomic_write(path) as scratch,
        _FileWithDeferredErrors(scratch, "w+") as stream,
        h5py.File(stream, "w") as file,
    ):
        file.attrs.update(_export_metadata(shape, couplings, convention))
        dataset = file.create_dataset(
            "phi",
            shape,
            _EXPORTED_DTYPE,
            chunks=_hdf5_chunk_shape(shape),
            fletcher32=True,
            fillvalue=np.nan,
            track_times=False,
        )
        start = 0
        for piece in pieces:
            dataset[start : start + len(piece)] = piece
            start += len(piece)
            stream.raise_deferred_error()


class _FileWithDeferredErrors(io.FileIO):
    """A file whose failed writes raise only when asked, or when its `with` block ends.

    The HDF5 library cannot close a file after a write has failed, as on a full disk, and later
    crashes the process. So it is never told.
    """

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        remaining = memoryview(data).cast("B")
        size = len(remaining)
        with self._deferring_errors():
            while remaining and self._error is None:
                remaining = remaining[super().write(remaining) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._deferring_errors():
            super().truncate(size)
        return size or 0

    @contextlib.contextmanager
    def _deferring_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._error = self._error or error

    def raise_deferred_error(self) -> None:
        """Raise the first error that a write has met, if any."""
        if self._error:
            raise self._error

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        self.raise_deferred_error()


def _hdf5_chunk_shape(shape: Shape) -> Shape:
    """Return the shape of a chunk of a dataset of shape (n, L, ..., L, T)."""
    n, *sides = shape
    fields_per_chunk = max(1, min(n, _HDF5_CHUNK_SITES // math.prod(sides)))
    chunk_sides = [min(side, _HDF5_MAX_CHUNK_SIDE) for side in sides]
    return (fields_per_chunk, *chunk_sides)


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write a table with a column for every key of any row. None becomes an empty cell."""
    column_names = dict.fromkeys(name for row in rows for name in row)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_never_a_formula, column_names))
    writer.writerows([_never_a_formula(row.get(name)) for name in column_names] for row in rows)
    write_text(path, text.getvalue())


def _never_a_formula(cell: Any) -> Any:
    """Put an apostrophe, which marks a cell as text, before a text that looks like a formula."""
    is_like_formula = isinstance(cell, str) and cell.lstrip().startswith(_STARTS_OF_FORMULAS)
    return f"'{cell}" if is_like_formula else cell


@contextlib.contextmanager
def _with_any_user_name() -> Iterator[None]:
    """Provide a name if the user has none, as under `docker --user`. pyerrors asks for it."""
    try:
        getpass.getuser()
        has_name = True
    except (KeyError, ImportError, OSError):  # which one depends on the system and on Python
        has_name = False
        os.environ["LOGNAME"] = "unknown"
    try:
        yield
    finally:
        if not has_name:
            os.environ.pop("LOGNAME", None)


def write_pyerrors(path: Path, observables: dict[str, Any]) -> None:
    """Write a json.gz file for `pyerrors.input.json.load_json`.

    Args:
        path: the file to write.
        observables: pyerrors `Obs` by name. They are stored as a list, each tagged with its name.
    """
    from pyerrors.input.json import create_json_string  # only now, since it is slow to import

    for name, observable in observables.items():
        observable.tag = name
    with _with_any_user_name():
        document = json.loads(create_json_string(list(observables.values()), {"format": FORMAT}))
    for key in _PYERRORS_PRIVATE_KEYS:
        document.pop(key, None)
    with atomic_write(path) as scratch:
        scratch.write_bytes(gzip.compress(json.dumps(document).encode(), mtime=0))
