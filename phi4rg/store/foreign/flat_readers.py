"""Ways to read any stretch of an array's values without loading the rest.

Whatever the format, the later steps see an array as one long row of values. A `FlatReader` is the
function that fetches a part of that row, and this module makes one for each kind of storage.
"""

import bisect
import contextlib
import itertools
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.fields import Shape

# `read(start, stop)` returns the values at those positions in storage, with shape (stop - start,).
FlatReader = Callable[[int, int], np.ndarray]
# An index into an array that picks a contiguous block: some integers, and then one slice.
BlockIndex = tuple[int | slice, ...]

# A scratch file stays in memory up to this size, so that small inputs need no room in TMPDIR.
_SCRATCH_BYTES_IN_MEMORY = 2**26


def concatenate(parts: list[np.ndarray]) -> np.ndarray:
    """Join arrays along their first axis, but do not copy a single one as NumPy would."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def stream_reader(stream: IO[bytes], dtype: np.dtype, offset: int = 0) -> FlatReader:
    """Return the reader of values that lie in a binary stream, from the byte `offset` on."""

    def read(start: int, stop: int) -> np.ndarray:
        count = stop - start
        stream.seek(offset + start * dtype.itemsize)
        return np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)

    return read


def sequence_reader(
    part_sizes: Sequence[int], read_part: Callable[[int, int, int], np.ndarray]
) -> FlatReader:
    """Return the reader of values that are stored in several parts, one after another.

    Args:
        part_sizes: the number of values in each part.
        read_part: `read_part(index, start, stop)` reads a stretch of one part.
    """
    part_starts = [0, *itertools.accumulate(part_sizes)]

    def read(start: int, stop: int) -> np.ndarray:
        first_part = bisect.bisect_right(part_starts, start) - 1
        stop_part = bisect.bisect_left(part_starts, stop)
        stretches = []
        for index in range(first_part, stop_part):
            start_in_part = max(start - part_starts[index], 0)
            stop_in_part = min(stop - part_starts[index], part_sizes[index])
            stretches.append(read_part(index, start_in_part, stop_in_part))
        return concatenate(stretches)

    return read


def slicing_reader(shape: Shape, read_block: Callable[[BlockIndex], Any]) -> FlatReader:
    """Return the reader of a row-major array that can only be indexed, as in HDF5 or Zarr.

    Args:
        shape: the array's shape.
        read_block: `read_block(index)` returns `array[index]`.
    """

    def read(start: int, stop: int) -> np.ndarray:
        if not shape:
            return np.ravel(read_block(()))
        indices = _blocks_covering(shape, start, stop)
        return concatenate([np.ravel(read_block(index)) for index in indices])

    return read


def _blocks_covering(shape: Shape, start: int, stop: int) -> Iterator[BlockIndex]:
    """Yield, in order, the blocks that make up a stretch of a flattened row-major array.

    A stretch is the end of one row, then whole rows, and then the beginning of another. Each
    partial row is a stretch of an array with one axis fewer, and is covered in the same way.
    """
    row_shape = shape[1:]
    row_size = math.prod(row_shape)
    while start < stop:
        row, start_in_row = divmod(start, row_size)
        whole_rows = (stop - start) // row_size
        if start_in_row == 0 and whole_rows > 0:
            yield (slice(row, row + whole_rows),)
            start += whole_rows * row_size
        else:
            stop_in_row = min(stop - row * row_size, row_size)
            for block in _blocks_covering(row_shape, start_in_row, stop_in_row):
                yield (row, *block)
            start += stop_in_row - start_in_row


class ScratchFile:
    """A temporary copy of values that cannot be read in place, one field at a time.

    Attributes:
        read: the `FlatReader` of all that was appended. Append everything before using it.
    """

    def __init__(self, source: Path, dtype: np.dtype, open_files: contextlib.ExitStack) -> None:
        """Start an empty copy of the file `source`. Closing `open_files` deletes it."""
        self._source = source
        self._dtype = dtype
        stream = tempfile.SpooledTemporaryFile(_SCRATCH_BYTES_IN_MEMORY)  # noqa: SIM115
        self._stream = open_files.enter_context(stream)
        self.read = stream_reader(self._stream, dtype)

    def append(self, values: np.ndarray) -> None:
        """Add an array's values, in row-major order."""
        try:
            self._stream.write(np.ascontiguousarray(values, self._dtype).data)
            self._stream.flush()
        except OSError as error:
            raise UserError(
                f"reading {self._source} takes a copy in {tempfile.gettempdir()}, which failed "
                f"({error.strerror}); set TMPDIR to a folder with room"
            ) from error
