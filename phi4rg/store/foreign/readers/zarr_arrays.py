"""Reading the Zarr arrays and groups, of version 2 or 3, that other codes wrote.

Each array and each group is a folder, and is called a node.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import tensorstore

from phi4rg.store.documents import read_json
from phi4rg.store.foreign.catalog import fields_among
from phi4rg.store.foreign.flat_readers import slicing_reader
from phi4rg.store.foreign.raw import RawArray

_FILE_KIND = "Zarr metadata"
# A node has one of these files: the first in version 3, and one of the others in version 2.
_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
_ROOT = ""


class _Node(NamedTuple):
    """An array or a group.

    Attributes:
        name: its path below the root, such as "run/phi".
        folder: where it is stored.
        attributes: what is recorded with it.
        driver: tensorstore's name for the Zarr version of an array, or None for a group.
    """

    name: str
    folder: Path
    attributes: dict[str, Any]
    driver: str | None


def open_zarr(path: Path, key: str | None, open_files: contextlib.ExitStack) -> RawArray | None:
    """Open the fields in a Zarr folder, with the couplings at or above them."""
    if not _is_node(path):
        return None
    arrays = {}
    attributes = {}
    for node in _walk(path, _ROOT):
        attributes[node.name] = node.attributes
        if node.driver is None:
            continue
        try:
            arrays[node.name] = _open_array(node.folder, node.driver)
        except ValueError:
            # A group may also hold labels or dates, which tensorstore cannot read.
            if node.name == _ROOT:
                raise
    if _ROOT in arrays:
        key = None  # the folder is a single array, which has no name to match
    return fields_among(path, arrays, key, attributes)


def _is_node(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _METADATA_FILES)


def _walk(folder: Path, name: str) -> Iterator[_Node]:
    """Yield a node, and if it is a group all the nodes below it."""
    node = _read_node(folder, name)
    yield node
    if node.driver is None:
        for child in filter(_is_node, sorted(folder.iterdir())):
            yield from _walk(child, f"{name}/{child.name}".lstrip("/"))


def _read_node(folder: Path, name: str) -> _Node:
    is_version_3 = (folder / "zarr.json").exists()
    if is_version_3:
        metadata = read_json(folder / "zarr.json", _FILE_KIND)
        attributes = dict(metadata.get("attributes", {}))
        driver = "zarr3" if metadata.get("node_type") == "array" else None
    else:
        attributes_path = folder / ".zattrs"
        attributes = read_json(attributes_path, _FILE_KIND) if attributes_path.exists() else {}
        driver = "zarr" if (folder / ".zarray").exists() else None
    return _Node(name, folder, attributes, driver)


def _open_array(folder: Path, driver: str) -> RawArray:
    spec: dict[str, Any] = {
        "driver": driver,
        "kvstore": {"driver": "file", "path": str(folder.resolve())},
    }
    # Zarr leaves out a chunk that equals the fill value. For a scalar such as h = 0 that is in
    # order, but a missing chunk of a field is damage.
    is_scalar = tensorstore.open(spec, read=True).result().size == 1
    store = tensorstore.open(spec | {"fill_missing_data_reads": is_scalar}, read=True).result()
    read_values = slicing_reader(store.shape, lambda index: store[index].read().result())
    return RawArray(store.shape, store.dtype.numpy_dtype, read_values)
