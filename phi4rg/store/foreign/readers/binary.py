"""Reading bare floating-point numbers, as C's `fwrite` or an unformatted Fortran `write` has them.

Such a file says nothing about itself. Its number type is the one under which its bytes look like
the values of a field.
"""

import contextlib
from pathlib import Path
from typing import IO

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.fields import MAX_FIELD_VALUE
from phi4rg.store.foreign.flat_readers import sequence_reader, stream_reader
from phi4rg.store.foreign.layouts import SMALLEST_L
from phi4rg.store.foreign.raw import RawArray, first_bytes

# Single precision comes first: read in pairs, it can pass for small numbers in double precision.
_NUMBER_TYPES = tuple(np.dtype(name) for name in ("<f4", ">f4", "<f8", ">f8"))
# Bytes that are read as the wrong type have random exponents, so few of them lie between this and
# `MAX_FIELD_VALUE`. Nearly all the values of a field do.
_MIN_TYPICAL_VALUE = 1e-6
_MIN_TYPICAL_FRACTION = 0.9
# Four blanks read as 1.4e-19 in float32. No ensemble is so large that a value is this near to 0.
_LARGEST_MISREAD_VALUE = 2e-19
_SHORTEST_DISTINCTIVE_HEADER = 16  # in bytes; fewer may recur among the values by chance
# A file with such a suffix that no other reader took is damaged, and not a list of bare values.
_SUFFIXES_OF_OTHER_FORMATS = (
    ".npy", ".npz", ".h5", ".hdf5", ".hdf", ".jld", ".jld2", ".mat", ".txt", ".csv", ".tsv", ".gz",
    ".zip", ".pt", ".pth", ".pkl",
)  # fmt: skip
# Fortran puts a marker before and after each record: its length in bytes, as a 32-bit integer.
_MARKER_BYTES = 4


class HeaderInTheWay(UserError):
    """The error for a file of raw values that begins with something else."""


def may_be_binary(path: Path) -> bool:
    """Tell whether a file that no other reader knows may hold raw values."""
    return path.is_file() and path.suffix.lower() not in _SUFFIXES_OF_OTHER_FORMATS


def open_binary(path: Path, open_files: contextlib.ExitStack, header_bytes: int) -> RawArray | None:
    """Open Fortran records, or bare values after `header_bytes`, as an array with one axis."""
    if not may_be_binary(path):
        return None
    head = first_bytes(path)
    record_bytes = None if header_bytes else _fortran_record_bytes(path, head)
    if record_bytes is None:
        return _open_bare_values(path, header_bytes, open_files)
    return _open_fortran_records(path, head, record_bytes, open_files)


def _open_bare_values(
    path: Path, header_bytes: int, open_files: contextlib.ExitStack
) -> RawArray | None:
    value_bytes = path.stat().st_size - header_bytes
    dtype = guess_number_type(first_bytes(path, offset=header_bytes), value_bytes)
    if dtype is None and header_bytes:
        raise UserError(
            f"{path} holds no float32 or float64 fields after input_header={header_bytes} bytes; "
            "correct that number"
        )
    if dtype is None:
        return None

    stream = open_files.enter_context(path.open("rb"))
    count = value_bytes // dtype.itemsize
    read_values = stream_reader(stream, dtype, offset=header_bytes)
    first_value = read_values(0, 1)
    is_a_size = first_value[0] >= SMALLEST_L and float(first_value[0]).is_integer()
    if is_a_size or _are_misread(first_value).any():
        raise HeaderInTheWay(
            f"{path} begins with a header of integers or of text; give its length in bytes as "
            "input_header"
        )
    header = first_bytes(path, header_bytes)

    def read_only_values(start: int, stop: int) -> np.ndarray:
        values = read_values(start, stop)
        repeats_header = len(header) >= _SHORTEST_DISTINCTIVE_HEADER and header in values.tobytes()
        if repeats_header or _are_misread(values).any():
            raise UserError(
                f"{path} has integers, text or a further header among its values; keep only the "
                "fields, or give each run a file of its own with one header"
            )
        return values

    return RawArray((count,), dtype, read_only_values)


def _are_misread(values: np.ndarray) -> np.ndarray:
    """Mark the values that were written as integers or as blanks. As floats they are tiny."""
    with np.errstate(invalid="ignore"):
        return (values != 0) & (np.abs(values) < _LARGEST_MISREAD_VALUE)


def _open_fortran_records(
    path: Path, head: bytes, record_bytes: int, open_files: contextlib.ExitStack
) -> RawArray | None:
    marker = head[:_MARKER_BYTES]
    first_record = head[_MARKER_BYTES : _MARKER_BYTES + record_bytes]
    dtype = guess_number_type(first_record, record_bytes)
    if dtype is None:
        return None
    stream = open_files.enter_context(path.open("rb"))
    stride = record_bytes + 2 * _MARKER_BYTES

    def read_record(index: int, start: int, stop: int) -> np.ndarray:
        if _marker_at(stream, index * stride) != marker:
            raise ValueError(f"record {index} is not as long as the first")
        read_values = stream_reader(stream, dtype, offset=index * stride + _MARKER_BYTES)
        return read_values(start, stop)

    record_count = path.stat().st_size // stride
    record_sizes = [record_bytes // dtype.itemsize] * record_count
    return RawArray((sum(record_sizes),), dtype, sequence_reader(record_sizes, read_record))


def _fortran_record_bytes(path: Path, head: bytes) -> int | None:
    """Return the length of a record, if the file consists of equal Fortran records."""
    marker = head[:_MARKER_BYTES]
    file_bytes = path.stat().st_size
    with path.open("rb") as stream:
        for record_bytes in (int.from_bytes(marker, "little"), int.from_bytes(marker, "big")):
            stride = record_bytes + 2 * _MARKER_BYTES
            fills_the_file = record_bytes > 0 and file_bytes % stride == 0
            if fills_the_file and _marker_at(stream, _MARKER_BYTES + record_bytes) == marker:
                return record_bytes
    return None


def _marker_at(stream: IO[bytes], position: int) -> bytes:
    stream.seek(position)
    return stream.read(_MARKER_BYTES)


def guess_number_type(sample: bytes, total_bytes: int) -> np.dtype | None:
    """Return the type that divides `total_bytes`, and makes `sample` look like a field."""
    written_bytes = len(sample.rstrip(b"\0"))  # a file may end in room that was never filled
    for dtype in _NUMBER_TYPES:
        count = written_bytes // dtype.itemsize
        if count == 0 or total_bytes % dtype.itemsize != 0:
            continue
        with np.errstate(invalid="ignore"):
            magnitudes = np.abs(np.frombuffer(sample, dtype, count))
            is_typical = (magnitudes > _MIN_TYPICAL_VALUE) & (magnitudes < MAX_FIELD_VALUE)
        if is_typical.mean() > _MIN_TYPICAL_FRACTION:
            return dtype
    return None
