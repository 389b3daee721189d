"""What every reader returns, and what they share."""

import bisect
import contextlib
import dataclasses
import itertools
import math
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError

# The values from start to stop, in the order in which they are stored.
Flat = Callable[[int, int], np.ndarray]
_DAMAGE = (
    OSError, EOFError, ValueError, KeyError, RuntimeError, SyntaxError, TypeError, OverflowError,
    MemoryError, zipfile.BadZipFile, zlib.error, tokenize.TokenError,
)  # fmt: skip
_SPOOL_IN_MEMORY = 2**26


@dataclasses.dataclass(frozen=True)
class RawArray:
    """An array as a file holds it, with what the file states beside it.

    One that is `stacked` has a file or dataset for each entry of its first axis. `pattern` is that
    of their names, if they were joined without being asked for.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    flat: Flat
    scalars: dict[str, Any] = dataclasses.field(default_factory=dict)
    column_major: bool = False
    stacked: bool = False
    pattern: str | None = None

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    def whole(self) -> np.ndarray:
        """All of it, in memory."""
        return self.flat(0, self.size).reshape(self.shape, order="F" if self.column_major else "C")

    def in_row_order(self, start: int, stop: int) -> np.ndarray:
        """`flat`, as if the array were row-major; if it is not, all of it is read."""
        return self.whole().ravel()[start:stop] if self.column_major else self.flat(start, stop)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever a format's library raises as a damaged file."""
    try:
        yield
    except UserError:
        raise
    except _DAMAGE as error:
        cause = str(error).split(" [source")[0][:200] or type(error).__name__
        raise UserError(f"{path} cannot be read ({cause}); copy or write it again") from error


def head_of(path: Path, count: int = 2**16) -> bytes:
    """A file's first bytes; none for a folder."""
    if path.is_dir():
        return b""
    with path.open("rb") as stream:
        return stream.read(count)


def by_slicing(shape: Sequence[int], take: Callable[[tuple], Any]) -> Flat:
    """The flat view of a row-major array of which `take(index)` gives boxes."""

    def boxes(index: tuple, start: int, stop: int) -> Iterator[tuple]:
        inner = math.prod(shape[len(index) + 1 :])
        while start < stop:
            row, within = divmod(start, inner)
            if not within and (rows := (stop - start) // inner):
                yield (*index, slice(row, row + rows))
                start += rows * inner
            else:
                end = min(stop, (row + 1) * inner)
                yield from boxes((*index, row), within, end - row * inner)
                start = end

    def flat(start: int, stop: int) -> np.ndarray:
        return joined([np.ravel(take(x)) for x in (boxes((), start, stop) if shape else [()])])

    return flat


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """`np.concatenate`, without copying a single part."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def in_sequence(sizes: Sequence[int], part: Callable[[int, int, int], np.ndarray]) -> Flat:
    """The flat view of parts of these sizes, one after another. `part(i, start, stop)` reads."""
    starts = [0, *itertools.accumulate(sizes)]

    def flat(start: int, stop: int) -> np.ndarray:
        touched = range(bisect.bisect_right(starts, start) - 1, bisect.bisect_left(starts, stop))
        spans = ((i, max(start - starts[i], 0), min(stop - starts[i], sizes[i])) for i in touched)
        return joined(list(itertools.starmap(part, spans)))

    return flat


def in_stream(stream: Any, dtype: np.dtype, offset: int = 0) -> Flat:
    """The flat view of values that lie in a binary stream from `offset`."""

    def flat(start: int, stop: int) -> np.ndarray:
        stream.seek(offset + start * dtype.itemsize)
        return np.frombuffer(stream.read((stop - start) * dtype.itemsize), dtype, stop - start)

    return flat


class Spool:
    """Values in a temporary file, for what cannot be read in place a field at a time."""

    def __init__(self, source: Path, dtype: np.dtype, files: contextlib.ExitStack) -> None:
        self._source, self._dtype = source, dtype
        self._stream = files.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY))  # noqa: SIM115
        self.flat = in_stream(self._stream, dtype)

    def append(self, values: np.ndarray) -> None:
        """Add values, in row-major order."""
        try:
            self._stream.write(np.ascontiguousarray(values, self._dtype).data)
            self._stream.flush()
        except OSError as error:
            raise UserError(
                f"reading {self._source} takes a copy in {tempfile.gettempdir()}, which failed "
                f"({error.strerror}); set TMPDIR to a folder with room"
            ) from error
