"""HDF5."""

import contextlib
from pathlib import Path
from typing import Any

from phi4rg.store.foreign.raw import SCALARS, RawArray, choose, scalars_among


def open_hdf5(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray | None:
    """The fields in an HDF5 file, with the couplings at or above them."""
    import h5py

    if not h5py.is_hdf5(path):
        return None
    file = files.enter_context(h5py.File(path, "r"))
    arrays: dict[str, Any] = {}
    file.visititems(lambda k, x: arrays.update({k: x}) if isinstance(x, h5py.Dataset) else None)
    chosen = arrays[choose(path, arrays, key)]
    # The nearest holder of each coupling counts: the dataset, its group, and so on upwards.
    scalars: dict[str, Any] = {}
    holder = chosen
    while True:
        entries = [(name, holder.attrs[name]) for name in SCALARS if name in holder.attrs]
        if isinstance(holder, h5py.Group):
            members = (name for name in SCALARS if isinstance(holder.get(name), h5py.Dataset))
            entries += [(k, holder[k][()]) for k in members if holder[k].ndim < 3]
        scalars = scalars_among(path, entries) | scalars
        if holder.name == "/":
            return RawArray(chosen.shape, chosen.dtype, lambda a, b: chosen[a:b], scalars)
        holder = holder.parent
