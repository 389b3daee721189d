"""NumPy's .npy and .npz."""

import contextlib
import dataclasses
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from phi4rg.errors import UserError
from phi4rg.store.foreign.raw import SCALARS, RawArray, choose, scalars_among, starts_with


def _npy(stream: IO[bytes], length: int, path: Path) -> RawArray:
    """An array in NumPy's format, read piece by piece from a file or a member of a zip."""
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (
        formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    )(stream)
    if dtype.hasobject:
        return RawArray(shape, dtype, lambda start, stop: np.empty(0))
    offset, row_bytes = stream.tell(), math.prod(shape[1:]) * dtype.itemsize
    expected = offset + math.prod(shape) * dtype.itemsize
    if length != expected:
        fault = "is truncated" if length < expected else "holds more than its first array"
        raise UserError(f"{path} {fault}: {length} bytes, not {expected}; copy or write it again")
    if fortran or not shape:
        # In column-major order no configuration is contiguous, so these are read whole.
        whole = np.frombuffer(stream.read(), dtype).reshape(shape or (1,), order="F")
        return RawArray(shape, dtype, lambda start, stop: whole[start:stop])

    def rows(start: int, stop: int) -> np.ndarray:
        stream.seek(offset + start * row_bytes)
        return np.frombuffer(stream.read((stop - start) * row_bytes), dtype).reshape(-1, *shape[1:])

    return RawArray(shape, dtype, rows)


def open_npy(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray | None:
    """The one array of a .npy file."""
    if not starts_with(path, np.lib.format.MAGIC_PREFIX):
        return None
    return _npy(files.enter_context(path.open("rb")), path.stat().st_size, path)


def open_npz(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray | None:
    """The fields in a .npz file, with the couplings that lie beside them."""
    if not starts_with(path, b"PK"):
        return None
    archive = files.enter_context(zipfile.ZipFile(path))
    arrays = {
        info.filename[:-4]: _npy(files.enter_context(archive.open(info)), info.file_size, path)
        for info in archive.infolist()
        if info.filename.endswith(".npy")
    }
    chosen = arrays[choose(path, arrays, key)]
    beside = {k: a for k, a in arrays.items() if k in SCALARS and len(a.shape) < 3}
    entries = [(k, a.rows(0, (a.shape or (1,))[0])) for k, a in beside.items()]
    return dataclasses.replace(chosen, scalars=scalars_among(path, entries))
