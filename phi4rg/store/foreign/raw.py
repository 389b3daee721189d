"""`RawArray`, which every reader returns, and the helpers with which readers look at a file."""

import contextlib
import dataclasses
import errno
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.fields import Shape
from phi4rg.store.foreign.flat_readers import FlatReader

# What NumPy, h5py, tensorstore, zipfile and gzip raise on a damaged file. The errors of parsing
# are here because the header of a .npy file is Python source.
_DAMAGE_ERRORS = (
    OSError, EOFError, ValueError, KeyError, RuntimeError, SyntaxError, TypeError, OverflowError,
    MemoryError, zipfile.BadZipFile, zlib.error, tokenize.TokenError,
)  # fmt: skip
_MAX_QUOTED_CHARACTERS = 200  # of a library's message, in ours


@dataclasses.dataclass(frozen=True)
class RawArray:
    """An array as a file holds it, before anything is known of what its axes mean.

    Attributes:
        shape: its shape in the file.
        dtype: its number type in the file.
        flat: `flat(start, stop)` reads that stretch of its values, in the order of storage.
        scalars: the couplings and sizes that the file states beside it, under our names.
        column_major: whether its first axis varies fastest in storage, as in Fortran.
        stacked: whether it was joined from numbered files or datasets, along its first axis.
        pattern: the pattern of their names, such as "cfg*", if the user did not ask to join them.
    """

    shape: Shape
    dtype: np.dtype
    flat: FlatReader
    scalars: dict[str, Any] = dataclasses.field(default_factory=dict)
    column_major: bool = False
    stacked: bool = False
    pattern: str | None = None

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        """Whether exactly one axis is longer than 1, so that the shape shows no lattice."""
        return sum(length > 1 for length in self.shape) == 1

    def read_all(self) -> np.ndarray:
        """Load the whole array into memory."""
        values = self.flat(0, self.size)
        return values.reshape(self.shape, order="F" if self.column_major else "C")

    def read_row_major(self, start: int, stop: int) -> np.ndarray:
        """Read a stretch of the values in row-major order. A column-major array is loaded whole."""
        if self.column_major:
            return self.read_all().ravel()[start:stop]
        return self.flat(start, stop)


@contextlib.contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Report whatever a format's library raises inside the block as damage to the file `path`."""
    try:
        yield
    except UserError:
        raise
    except PermissionError as error:
        raise UserError(
            f"{error.filename or path} may not be read by you ({os.strerror(errno.EACCES)}); "
            "change its permissions, or close any program that has it open"
        ) from error
    except _DAMAGE_ERRORS as error:
        # tensorstore appends its own source locations.
        message = str(error).split(" [source")[0]
        cause = message[:_MAX_QUOTED_CHARACTERS] or type(error).__name__
        raise UserError(f"{path} cannot be read ({cause}); copy or write it again") from error


def first_bytes(path: Path, count: int = 2**16, offset: int = 0) -> bytes:
    """Return `count` bytes from `offset` on, by which a format is told. A folder has none."""
    if path.is_dir():
        return b""
    with path.open("rb") as stream:
        stream.seek(offset)
        return stream.read(count)
