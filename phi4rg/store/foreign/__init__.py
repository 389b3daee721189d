"""Reading the fields that other codes wrote. docs/files.md describes this for users.

Every code stores its fields in its own way, and few say how. `open_foreign_fields` turns such a
file into fields of shape (n, L, ..., L, T) in four steps. As an example, take an HDF5 file that has
a dataset `run/phi` of shape (256, 100) and an attribute `Kappa`.

1. Find the reader. Each function in `READERS` looks at the content of the file, and the first one
   that knows the format opens it. They live in `readers/`. Nothing is ever unpickled.

2. Find the array. Where a file holds several named arrays, `catalog.py` picks the one with the
   fields, or joins numbered ones such as cfg1, cfg2, ... (`numbered_names.py`). `scalars.py`
   recognizes the couplings and sizes beside it. The result is a `RawArray` (`raw.py`), which
   knows the shape (256, 100) and kappa, and can fetch any stretch of the values
   (`flat_readers.py`), but does not know what its axes mean.

3. Infer the layout. `layouts.py` lists every `Interpretation` of the shape: here 256 fields of
   L = 10 in rows, 100 fields of L = 16 in columns, and some rarer ones. `hints.py` collects what
   the user and the file have said of L, T and dim. If several interpretations remain,
   `inference.py` reads a sample under each, and takes the one under which neighbouring sites are
   correlated (`correlations.py`). If that does not settle it, `refusals.py` tells the user what to
   give. Where two axes count fields, `chain_order.py` finds out which of them is Monte Carlo time.

4. Arrange it. `arranging.py` makes the function that reads whole fields from the array, one chain
   after another, with T as the last side and any components after it.

At no step is a large file held in memory, except by the readers of MATLAB and JSON. To support a
new format, only step 1 needs new code. Other codes' kernel files are read by `kernel_tables.py`.
"""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COMPONENTS
from phi4rg.lattice.fields import Shape
from phi4rg.store.foreign.arranging import FieldReader, field_reader
from phi4rg.store.foreign.binary_headers import advice_on_header
from phi4rg.store.foreign.hints import gather_hints
from phi4rg.store.foreign.inference import choose_interpretation
from phi4rg.store.foreign.layouts import Extent
from phi4rg.store.foreign.raw import RawArray as RawArray
from phi4rg.store.foreign.raw import reporting_damage
from phi4rg.store.foreign.readers.binary import HeaderInTheWay, may_be_binary, open_binary
from phi4rg.store.foreign.readers.folders import choose_array_files, open_folder
from phi4rg.store.foreign.readers.hdf5 import open_hdf5
from phi4rg.store.foreign.readers.json_lists import open_json
from phi4rg.store.foreign.readers.matlab import open_mat
from phi4rg.store.foreign.readers.numpy_files import open_npy, open_npz
from phi4rg.store.foreign.readers.pickles import refuse_pickle
from phi4rg.store.foreign.readers.text import open_text
from phi4rg.store.foreign.readers.zarr_arrays import open_zarr

# `reader(path, key, open_files)` returns the array of fields, or None if the file is not of its
# format. `key` is the user's name for the array, if any. Whatever must stay open for later reads
# is entered into `open_files`.
Reader = Callable[[Path, str | None, contextlib.ExitStack], RawArray | None]

# The readers are tried in this order, and a message lists their names. Text has no signature by
# which to recognize it, so it comes last. A file that none of them knows may hold raw values.
READERS: dict[str, Reader] = {
    ".npy": open_npy,
    ".npz": open_npz,
    "HDF5": open_hdf5,
    "MATLAB": open_mat,
    "Zarr": open_zarr,
    "JSON": open_json,
    "text": open_text,
}


class ForeignFields(NamedTuple):
    """Another code's file, opened and understood.

    Attributes:
        n: the number of fields.
        shape: the shape of one field, (L, ..., L, T), and then N if that is above 1.
        read: `read(start, stop)` returns those fields, in the file's number type.
        scalars: the couplings and sizes that the file states, under our names.
        notes: sentences that tell the user how the axes were understood.
        open_files: what `read` needs to stay open. The caller must close it.
    """

    n: int
    shape: Shape
    read: FieldReader
    scalars: dict[str, Any]
    notes: list[str]
    open_files: contextlib.ExitStack


def open_foreign_fields(
    path: Path,
    *,
    key: str | None,
    dim: int | None,
    size: int | None,
    size_key: str,
    T: int | Extent | None,
    layout: str | None,
    header: int,
    components: int | None,
) -> ForeignFields:
    """Open another code's file or folder. The arguments are those of `open_ensemble`."""
    with contextlib.ExitStack() as open_files, reporting_damage(path):
        try:
            raw = open_raw_array(path, key, open_files, header)
            hints = gather_hints(
                path,
                raw,
                dim=dim,
                size=size,
                size_key=size_key,
                T=T,
                layout=layout,
                components=components,
            )
            interpretation, notes = choose_interpretation(raw, hints)
        except UserError as refusal:
            raw_file = None if header else _first_raw_file(path, key)
            advice = raw_file and advice_on_header(raw_file, size, dim)
            if not advice:
                raise
            says_the_same = isinstance(refusal, HeaderInTheWay)
            raise UserError(advice if says_the_same else f"{refusal}. But {advice}") from refusal
        # An error up to here closes the files. From here on they belong to the caller.
        files_kept_open = open_files.pop_all()
        scalars = dict(raw.scalars)
        if hints.components > 1 or COMPONENTS in scalars:
            scalars[COMPONENTS] = hints.components
        return ForeignFields(
            n=interpretation.n,
            shape=interpretation.field_shape,
            read=field_reader(path, raw, interpretation, files_kept_open),
            scalars=scalars,
            notes=notes,
            open_files=files_kept_open,
        )


def open_raw_array(
    path: Path, key: str | None, open_files: contextlib.ExitStack, header_bytes: int = 0
) -> RawArray:
    """Find the reader that knows this file or folder, and return the array of fields in it."""
    with reporting_damage(path):
        if path.is_file() and path.stat().st_size == 0:
            raise UserError(f"{path} is empty; remove it, or write it again")
        raw = _open_known_format(path, key, open_files)
        if raw is None and path.is_dir():
            open_file = functools.partial(open_raw_array, header_bytes=header_bytes)
            return open_folder(path, key, open_file)
        raw = raw or open_binary(path, open_files, header_bytes)
    if raw is None:
        raise UserError(
            f"{path} is damaged, or none of {', '.join(READERS)}, raw float32 or float64; give one "
            "of those, or a run's folder"
        )
    return raw


def _open_known_format(
    path: Path, key: str | None, open_files: contextlib.ExitStack
) -> RawArray | None:
    refuse_pickle(path)
    for reader in READERS.values():
        if raw := reader(path, key, open_files):
            return raw
    return None


def _first_raw_file(path: Path, key: str | None) -> Path | None:
    """Return the file, or the first one of a folder, if it can hold nothing but raw values."""
    files = choose_array_files(path, key) if path.is_dir() else [path]
    if not (files and may_be_binary(files[0])):
        return None
    with contextlib.ExitStack() as open_files, contextlib.suppress(UserError):
        if _open_known_format(files[0], None, open_files) is None:
            return files[0]
    return None
