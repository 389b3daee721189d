"""HDF5, which is also what Julia's JLD and MATLAB's v7.3 are."""

import contextlib
import functools
from pathlib import Path
from typing import Any

from phi4rg.store.foreign.catalog import fields_among
from phi4rg.store.foreign.raw import RawArray, by_slicing
from phi4rg.store.foreign.stated import holds_parameters, our_name

_CHUNK_CACHE = 2**27


def open_hdf5(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray | None:
    """The fields in an HDF5 file, with the couplings at or above them."""
    import h5py

    if not h5py.is_hdf5(path):
        return None
    # Lustre and NFS may have no locks.
    file = files.enter_context(
        h5py.File(path, "r", locking="best-effort", rdcc_nbytes=_CHUNK_CACHE)
    )
    dataset = functools.lru_cache(1)(file.__getitem__)  # each open one costs memory
    arrays: dict[str, RawArray] = {}
    attributes: dict[str, dict[str, Any]] = {}

    def note(name: str, node: Any) -> None:
        if wanted := [k for k in node.attrs if our_name(k) or holds_parameters(k)]:
            attributes[name] = {k: node.attrs[k] for k in wanted}
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            flat = by_slicing(node.shape, lambda index: dataset(name)[index])
            arrays[name] = RawArray(node.shape, node.dtype, flat)

    note("", file)
    file.visititems(note)
    return fields_among(path, arrays, key, attributes)
