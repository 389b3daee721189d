"""HDF5, which is also what MATLAB's v7.3 is."""

import contextlib
import functools
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from phi4rg.store.foreign.catalog import fields_among
from phi4rg.store.foreign.raw import RawArray, by_slicing
from phi4rg.store.foreign.stated import holds_parameters, our_name

_CHUNK_CACHE = 2**27
_PATIENCE = 20.0  # seconds
_TRIAL = """
import json, sys, h5py
with h5py.File(sys.argv[1], locking="best-effort") as file:
    for name, attribute in json.load(sys.stdin):
        file["/" + name].attrs[attribute] if attribute else file[name][()]
"""


@functools.cache
def _try_strings(path: Path, changed: int, entries: tuple[tuple[str, str], ...]) -> None:
    """The library can crash or hang on a damaged string, so another process reads those first."""
    command, given = [sys.executable, "-P", "-c", _TRIAL, str(path)], json.dumps(entries).encode()
    try:
        seconds = _PATIENCE + len(entries) / 100
        subprocess.run(command, input=given, capture_output=True, timeout=seconds, check=True)
    except subprocess.SubprocessError as error:
        raise ValueError("the HDF5 library fails on a text in it") from error


def _is_wanted(name: str) -> bool:
    return bool(our_name(name)) or holds_parameters(name)


def open_hdf5(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray | None:
    """The fields in an HDF5 file, with the couplings at or above them."""
    import h5py

    if not h5py.is_hdf5(path):
        return None
    # Lustre and NFS may have no locks.
    options = {"locking": "best-effort", "rdcc_nbytes": _CHUNK_CACHE}
    file = files.enter_context(h5py.File(path, "r", **options))
    dataset = functools.lru_cache(1)(file.__getitem__)  # each open one costs memory
    arrays: dict[str, RawArray] = {}
    wanted: dict[str, list[str]] = {}
    strings: list[tuple[str, str]] = []

    def note(name: str, node: Any) -> None:
        if own := list(filter(_is_wanted, node.attrs)):
            wanted[name] = own
            strings.extend((name, k) for k in own if node.attrs.get_id(k).dtype.hasobject)
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            flat = by_slicing(node.shape, lambda index: dataset(name)[index])
            arrays[name] = RawArray(node.shape, node.dtype, flat)
            if node.dtype.hasobject and _is_wanted(name.rpartition("/")[2]):
                strings.append((name, ""))

    note("", file)
    file.visititems(note)
    if strings:
        _try_strings(path.resolve(), path.stat().st_mtime_ns, tuple(strings))
    attributes = {x: {k: file[f"/{x}"].attrs[k] for k in own} for x, own in wanted.items()}
    return fields_among(path, arrays, key, attributes)
