"""Zarr arrays and groups, of version 2 or 3, that other codes wrote."""

import contextlib
from pathlib import Path
from typing import Any

import tensorstore

from phi4rg.store.files import read_json
from phi4rg.store.foreign.catalog import fields_among
from phi4rg.store.foreign.raw import RawArray, by_slicing

_WHAT = "Zarr metadata"
_MARKS = ("zarr.json", ".zarray", ".zgroup")


def _is_node(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _MARKS)


def _array(folder: Path, driver: str) -> RawArray:
    spec = {"driver": driver, "kvstore": {"driver": "file", "path": str(folder.resolve())}}
    whole = tensorstore.open(spec, read=True).result()
    # A missing chunk of a field is damage. Zarr also omits a scalar that equals the fill value.
    spec["fill_missing_data_reads"] = whole.size == 1  # type: ignore[assignment]
    store = tensorstore.open(spec, read=True).result()
    flat = by_slicing(store.shape, lambda index: store[index].read().result())
    return RawArray(store.shape, store.dtype.numpy_dtype, flat)


def open_zarr(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray | None:
    """The fields in a Zarr folder, with the couplings at or above them."""
    if not _is_node(path):
        return None
    arrays: dict[str, RawArray] = {}
    attributes: dict[str, dict[str, Any]] = {}

    def visit(folder: Path, name: str) -> None:
        if (folder / "zarr.json").exists():
            metadata = read_json(folder / "zarr.json", _WHAT)
            attributes[name] = dict(metadata.get("attributes", {}))
            driver = "zarr3" if metadata.get("node_type") == "array" else None
        else:
            own = folder / ".zattrs"
            attributes[name] = read_json(own, _WHAT) if own.exists() else {}
            driver = "zarr" if (folder / ".zarray").exists() else None
        if driver is None:
            for child in filter(_is_node, sorted(folder.iterdir())):
                visit(child, f"{name}/{child.name}".lstrip("/"))
        elif name:
            with contextlib.suppress(ValueError):  # labels and dates, which tensorstore cannot read
                arrays[name] = _array(folder, driver)
        else:
            arrays[name] = _array(folder, driver)

    visit(path, "")
    return fields_among(path, arrays, None if "" in arrays else key, attributes)
