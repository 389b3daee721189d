"""Reading HDF5, which is also the format of MATLAB's v7.3."""

import contextlib
import functools
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from phi4rg.errors import UserError
from phi4rg.store.foreign.catalog import base_name, fields_among
from phi4rg.store.foreign.flat_readers import BlockIndex, slicing_reader
from phi4rg.store.foreign.raw import RawArray
from phi4rg.store.foreign.scalars import is_parameter_group, our_name

# A compressed chunk that does not fit in the cache is unpacked again for each read that touches it.
_CHUNK_CACHE_BYTES = 2**27

# What the library says of a file that another program, or this one, has open.
_COMPLAINTS_OF_USE = ("unable to lock file", "is already open", "locking flag values", "SWMR")

# The trial of a file's strings counts as hung after this long, plus a little for each string.
_TRIAL_TIMEOUT_SECONDS = 20.0
_STRINGS_PER_SECOND = 100
_TRIAL_SCRIPT = """
import json, sys, h5py
with h5py.File(sys.argv[1], locking="best-effort") as file:
    for node, attribute in json.load(sys.stdin):
        if attribute:
            file["/" + node].attrs[attribute]
        else:
            file[node][()]
"""


class _StringLocation(NamedTuple):
    """Where a string of variable length is: in an attribute, or with none named, in a dataset."""

    node: str
    attribute: str = ""


def open_hdf5(path: Path, key: str | None, open_files: contextlib.ExitStack) -> RawArray | None:
    """Open the fields in an HDF5 file, with the couplings at or above them."""
    import h5py  # only now, since most runs never need it

    if not h5py.is_hdf5(path):
        return None
    file = open_files.enter_context(_open_for_reading(path))

    contents = _Contents(file)
    if contents.strings:
        _try_reading_strings(path.resolve(), path.stat().st_mtime_ns, tuple(contents.strings))
    return fields_among(path, contents.arrays, key, contents.read_attributes())


def _open_for_reading(path: Path) -> Any:
    """Open a file with h5py, and tell one that is in use from one that is damaged."""
    import h5py

    try:
        # Lustre and NFS may have no locks.
        return h5py.File(path, "r", locking="best-effort", rdcc_nbytes=_CHUNK_CACHE_BYTES)
    except OSError as error:
        if not any(complaint in str(error) for complaint in _COMPLAINTS_OF_USE):
            raise
        raise UserError(
            f"{path} is held open by a program, which may still be writing it; close it there, or "
            "wait for that program to end. If it was killed, h5clear -s releases the file"
        ) from error


class _Contents:
    """What an HDF5 file holds, listed without reading any value.

    Attributes:
        arrays: every dataset by name.
        strings: the strings of variable length that will be read in the search for couplings.
    """

    def __init__(self, file: Any) -> None:
        self.arrays: dict[str, RawArray] = {}
        self.strings: list[_StringLocation] = []
        self._file = file
        self._attribute_names: dict[str, list[str]] = {}
        # Each open dataset costs memory, so only the one that was read last stays open.
        self._open_dataset = functools.lru_cache(maxsize=1)(file.__getitem__)
        self._list_node("", file)
        file.visititems(self._list_node)

    def _list_node(self, name: str, node: Any) -> None:
        """List a group or a dataset, and those of its attributes that may state couplings."""
        import h5py

        for attribute in filter(_may_state_couplings, node.attrs):
            self._attribute_names.setdefault(name, []).append(attribute)
            if node.attrs.get_id(attribute).dtype.hasobject:
                self.strings.append(_StringLocation(name, attribute))

        if isinstance(node, h5py.Dataset) and node.shape is not None:
            read_block = functools.partial(_read_block, self._open_dataset, name)
            self.arrays[name] = RawArray(
                node.shape, node.dtype, slicing_reader(node.shape, read_block)
            )
            if node.dtype.hasobject and _may_state_couplings(base_name(name)):
                self.strings.append(_StringLocation(name))

    def read_attributes(self) -> dict[str, dict[str, Any]]:
        """Read the listed attributes, under the names of their groups and datasets."""
        attributes = {}
        for node_name, attribute_names in self._attribute_names.items():
            node = self._file[f"/{node_name}"]
            attributes[node_name] = {name: node.attrs[name] for name in attribute_names}
        return attributes


def _read_block(open_dataset: Callable[[str], Any], name: str, index: BlockIndex) -> Any:
    return open_dataset(name)[index]


def _may_state_couplings(name: str) -> bool:
    return our_name(name) is not None or is_parameter_group(name)


@functools.cache
def _try_reading_strings(
    path: Path, modification_time: int, strings: tuple[_StringLocation, ...]
) -> None:
    """Read strings in another process first, since a damaged one can crash or hang the library.

    A success is remembered, because the files of a folder are opened many times over.
    `modification_time` is there to end that memory when the file changes.
    """
    try:
        subprocess.run(
            [sys.executable, "-P", "-c", _TRIAL_SCRIPT, str(path)],
            input=json.dumps(strings).encode(),
            capture_output=True,
            timeout=_TRIAL_TIMEOUT_SECONDS + len(strings) / _STRINGS_PER_SECOND,
            check=True,
        )
    except subprocess.SubprocessError as error:
        raise ValueError("the HDF5 library fails on a text in it") from error
