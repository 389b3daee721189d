"""Arrays in other codes' files. Nothing is ever unpickled."""

import contextlib
from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.store.foreign.hdf5 import open_hdf5
from phi4rg.store.foreign.numpy_files import open_npy, open_npz
from phi4rg.store.foreign.raw import RawArray as RawArray
from phi4rg.store.foreign.raw import reading as reading

# Each is tried in turn, and returns None for a file whose content is not of its format.
READERS = {".npy": open_npy, ".npz": open_npz, "HDF5": open_hdf5}


def open_foreign(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray:
    """The fields in a file, whose format is told by its content. `files` keeps it open."""
    with reading(path):
        for reader in READERS.values():
            if raw := reader(path, key, files):
                return raw
    raise UserError(f"{path} is none of {', '.join(READERS)}; give one of those, or a run's folder")
