"""Arrays in other codes' files. Nothing is ever unpickled."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.store.foreign.binary import open_binary
from phi4rg.store.foreign.folders import open_folder
from phi4rg.store.foreign.hdf5 import open_hdf5
from phi4rg.store.foreign.matlab import open_mat
from phi4rg.store.foreign.numpy_files import open_npy, open_npz
from phi4rg.store.foreign.pickles import refuse_pickle
from phi4rg.store.foreign.raw import RawArray as RawArray
from phi4rg.store.foreign.raw import reading as reading
from phi4rg.store.foreign.text import open_text
from phi4rg.store.foreign.zarr_arrays import open_zarr

# Each is tried in turn, and returns None for a file whose content is not of its format.
READERS: dict[str, Callable[[Path, str | None, contextlib.ExitStack], RawArray | None]] = {
    ".npy": open_npy,
    ".npz": open_npz,
    "HDF5": open_hdf5,
    "MATLAB": open_mat,
    "Zarr": open_zarr,
    "text": open_text,
    "raw float32 or float64": open_binary,
}


def open_foreign(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray:
    """The fields in a file or folder, whose format is told by content. `files` keeps it open."""
    with reading(path):
        for reader in (refuse_pickle, *READERS.values()):
            if raw := reader(path, key, files):
                return raw
        if path.is_dir():
            return open_folder(path, key, open_foreign)
    raise UserError(
        f"{path} is damaged, or none of {', '.join(READERS)}; give one of those, or a run's folder"
    )
