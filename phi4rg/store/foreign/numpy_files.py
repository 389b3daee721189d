"""NumPy's .npy and .npz."""

import contextlib
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from phi4rg.errors import UserError
from phi4rg.store.foreign.catalog import fields_among
from phi4rg.store.foreign.raw import RawArray, head_of, in_stream


def _npy(stream: IO[bytes], length: int, path: Path) -> RawArray:
    """An array in NumPy's format, read piece by piece from a file or a member of a zip."""
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (
        formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    )(stream)
    if dtype.hasobject:
        return RawArray(shape, dtype, lambda start, stop: np.full(stop - start, ""))
    expected = stream.tell() + math.prod(shape) * dtype.itemsize
    if length != expected:
        fault = "is truncated" if length < expected else "holds more than its first array"
        raise UserError(f"{path} {fault}: {length} bytes, not {expected}; copy or write it again")
    return RawArray(shape, dtype, in_stream(stream, dtype, stream.tell()), column_major=fortran)


def open_npy(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray | None:
    """The one array of a .npy file."""
    if not head_of(path).startswith(np.lib.format.MAGIC_PREFIX):
        return None
    return _npy(files.enter_context(path.open("rb")), path.stat().st_size, path)


def arrays_in_zip(archive: Path, path: Path, files: contextlib.ExitStack) -> dict[str, RawArray]:
    """Those of a .npz file, which messages call `path`."""
    opened = files.enter_context(zipfile.ZipFile(archive))
    return {
        info.filename[:-4].lstrip("/"): _npy(
            files.enter_context(opened.open(info)), info.file_size, path
        )
        for info in opened.infolist()
        if info.filename.endswith(".npy") and not info.filename.startswith("__MACOSX/")
    }


def open_npz(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray | None:
    """The fields in a .npz file, with the couplings that lie beside them."""
    if not head_of(path).startswith(b"PK\x03\x04"):
        return None
    return fields_among(path, arrays_in_zip(path, path, files), key)
