"""Bare floating-point numbers, as C or Fortran writes them."""

import contextlib
from pathlib import Path

import numpy as np

from phi4rg.errors import UserError
from phi4rg.store.foreign.raw import RawArray, head_of, in_sequence, in_stream

# Single precision comes first: read in pairs, it can pass for small numbers in double precision.
_TYPES = ("<f4", ">f4", "<f8", ">f8")
_OTHER_FORMATS = ".npy .npz .h5 .hdf5 .hdf .jld .jld2 .mat .txt .csv .tsv .gz .zip .pt .pth .pkl"


def _plausible(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (np.abs(values) > 1e-6) & (np.abs(values) < 1e4)


def _record_length(path: Path, head: bytes) -> int | None:
    """Fortran puts the length of each unformatted record before and after it."""
    total = path.stat().st_size
    with path.open("rb") as stream:
        for length in (int.from_bytes(head[:4], order) for order in ("little", "big")):
            if length and total % (length + 8) == 0:
                stream.seek(length + 4)
                if stream.read(4) == head[:4]:
                    return length
    return None


def _type_of(head: bytes, length: int) -> np.dtype | None:
    """The one in which nearly all of these bytes are values that a field could take."""
    for dtype in map(np.dtype, _TYPES):
        values = np.frombuffer(head, dtype, len(head) // dtype.itemsize)
        if len(values) and length % dtype.itemsize == 0 and _plausible(values).mean() > 0.9:
            return dtype
    return None


def open_binary(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray | None:
    """All the values of a file as one axis. Their type is told from their sizes."""
    if path.is_dir() or path.suffix.lower() in _OTHER_FORMATS.split():
        return None
    head, total = head_of(path), path.stat().st_size
    record = _record_length(path, head)
    if (dtype := _type_of(head[4 : 4 + record] if record else head, record or total)) is None:
        return None
    stream = files.enter_context(path.open("rb"))
    if not record:
        first = np.frombuffer(head, dtype, 1)
        if first[0] and abs(first[0]) < np.finfo(dtype).tiny:
            raise UserError(f"{path} begins with a header of integers; keep only the fields")
        return RawArray((total // dtype.itemsize,), dtype, in_stream(stream, dtype))

    def part(index: int, start: int, stop: int) -> np.ndarray:
        stream.seek(index * (record + 8))
        if stream.read(4) != head[:4]:
            raise ValueError(f"record {index} is not as long as the first")
        return in_stream(stream, dtype, stream.tell())(start, stop)

    sizes = [record // dtype.itemsize] * (total // (record + 8))
    return RawArray((sum(sizes),), dtype, in_sequence(sizes, part))
