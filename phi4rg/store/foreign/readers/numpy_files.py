"""Reading NumPy's .npy and .npz files.

`np.load` would load a member of an .npz file whole, so the headers are parsed here and the values
are read piece by piece.
"""

import contextlib
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from phi4rg.errors import UserError
from phi4rg.store.foreign.catalog import fields_among
from phi4rg.store.foreign.flat_readers import stream_reader
from phi4rg.store.foreign.raw import RawArray, first_bytes

_ZIP_SIGNATURE = b"PK\x03\x04"


def open_npy(path: Path, key: str | None, open_files: contextlib.ExitStack) -> RawArray | None:
    """Open the one array of a .npy file."""
    if not first_bytes(path).startswith(np.lib.format.MAGIC_PREFIX):
        return None
    stream = open_files.enter_context(path.open("rb"))
    return _array_in_stream(stream, path.stat().st_size, path)


def open_npz(path: Path, key: str | None, open_files: contextlib.ExitStack) -> RawArray | None:
    """Open the fields in an .npz file, with the couplings that lie beside them."""
    if not first_bytes(path).startswith(_ZIP_SIGNATURE):
        return None
    arrays = arrays_in_npz(path, open_files, path_in_messages=path)
    return fields_among(path, arrays, key)


def arrays_in_npz(
    path: Path, open_files: contextlib.ExitStack, *, path_in_messages: Path
) -> dict[str, RawArray]:
    """Open every array of an .npz file, and return them by name."""
    archive = open_files.enter_context(zipfile.ZipFile(path))
    arrays = {}
    for member in archive.infolist():
        # When macOS makes an archive, it adds a namesake of each file under __MACOSX.
        if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX/"):
            name = member.filename.removesuffix(".npy").lstrip("/")
            stream = open_files.enter_context(archive.open(member))
            arrays[name] = _array_in_stream(stream, member.file_size, path_in_messages)
    return arrays


def _array_in_stream(stream: IO[bytes], stream_bytes: int, path: Path) -> RawArray:
    """Open an array in the .npy format, which must fill the stream exactly."""
    version = np.lib.format.read_magic(stream)
    if version == (1, 0):
        shape, column_major, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, column_major, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.hasobject:
        return RawArray(shape, dtype, _blanks_instead_of_objects)

    header_bytes = stream.tell()
    expected_bytes = header_bytes + math.prod(shape) * dtype.itemsize
    if stream_bytes != expected_bytes:
        is_short = stream_bytes < expected_bytes
        fault = "is truncated" if is_short else "holds more than its first array"
        raise UserError(
            f"{path} {fault}: {stream_bytes} bytes, not {expected_bytes}; copy or write it again"
        )
    read_values = stream_reader(stream, dtype, offset=header_bytes)
    return RawArray(shape, dtype, read_values, column_major=column_major)


def _blanks_instead_of_objects(start: int, stop: int) -> np.ndarray:
    """Stand in for an array of Python objects, which is a pickle and so is never read."""
    return np.full(stop - start, "")
