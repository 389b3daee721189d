"""Arrays in other codes' files: .npy, .npz and HDF5. Nothing is ever unpickled."""

import contextlib
import dataclasses
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from phi4rg.errors import UserError

# The names under which files keep their couplings, and ours for each.
_SCALARS = {"kappa": "kappa", "lambda": "lam", "lam": "lam", "L": "L", "dim": "dim"}
_USUAL_KEY = "phi"
_DAMAGE = (
    OSError, EOFError, ValueError, KeyError, RuntimeError, SyntaxError,
    zipfile.BadZipFile, zlib.error, tokenize.TokenError,
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class RawArray:
    """An array as a file holds it. `rows(start, stop)` reads along its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    rows: Callable[[int, int], np.ndarray]
    scalars: dict[str, float] = dataclasses.field(default_factory=dict)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever a format's library raises as a damaged file."""
    try:
        yield
    except UserError:
        raise
    except _DAMAGE as error:
        raise UserError(f"{path} cannot be read ({error}); copy or write it again") from error


def _npy(stream: IO[bytes], length: int, path: Path) -> RawArray:
    """An array in NumPy's format, read piece by piece from a file or a member of a zip."""
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (
        formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    )(stream)
    if dtype.hasobject:
        return RawArray(shape, dtype, lambda start, stop: np.empty(0))
    offset, row_bytes = stream.tell(), math.prod(shape[1:]) * dtype.itemsize
    expected = offset + math.prod(shape) * dtype.itemsize
    if length != expected:
        fault = "is truncated" if length < expected else "holds more than its first array"
        raise UserError(f"{path} {fault}: {length} bytes, not {expected}; copy or write it again")
    if fortran or not shape:
        # In column-major order no configuration is contiguous, so these are read whole.
        whole = np.frombuffer(stream.read(), dtype).reshape(shape or (1,), order="F")
        return RawArray(shape, dtype, lambda start, stop: whole[start:stop])

    def rows(start: int, stop: int) -> np.ndarray:
        stream.seek(offset + start * row_bytes)
        return np.frombuffer(stream.read((stop - start) * row_bytes), dtype).reshape(-1, *shape[1:])

    return RawArray(shape, dtype, rows)


def _choose(path: Path, arrays: dict[str, Any], key: str | None) -> str:
    """The name of the array that holds the fields."""
    candidates = [name for name, array in arrays.items() if len(array.shape or ()) >= 2]
    if key is not None:
        if key.strip("/") not in arrays:
            raise UserError(
                f"input_key={key} is not in {path}; give one of {', '.join(candidates or arrays)}"
            )
        return key.strip("/")
    if _USUAL_KEY in candidates:
        return _USUAL_KEY
    if not candidates:
        raise UserError(f"{path} has no array of two or more axes; give a file of fields")
    if len(candidates) > 1:
        raise UserError(
            f"{path} holds several arrays ({', '.join(candidates[:8])}); "
            f"name the fields with input_key={candidates[0]}"
        )
    return candidates[0]


def _scalars(path: Path, entries: list[tuple[str, Any]]) -> dict[str, float]:
    """Our names for the couplings among `entries`, each of which must have a single value."""
    found: dict[str, float] = {}
    for name, entry in entries:
        try:
            values = np.unique(np.asarray(entry).astype(str).astype(float))
        except ValueError:
            values = np.empty(0)
        ours = _SCALARS[name]
        if (
            len(values) != 1
            or not np.isfinite(values[0])
            or found.get(ours, values[0]) != values[0]
        ):
            raise UserError(f"{path} has no single value of {name}; give a file of one ensemble")
        found[ours] = float(values[0])
    return found


def _open_npz(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray:
    archive = files.enter_context(zipfile.ZipFile(path))
    arrays = {
        info.filename[:-4]: _npy(files.enter_context(archive.open(info)), info.file_size, path)
        for info in archive.infolist()
        if info.filename.endswith(".npy")
    }
    chosen = arrays[_choose(path, arrays, key)]
    entries = [(k, a.rows(0, (a.shape or (1,))[0])) for k, a in arrays.items() if k in _SCALARS]
    return dataclasses.replace(chosen, scalars=_scalars(path, entries))


def _open_hdf5(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray:
    import h5py

    if not h5py.is_hdf5(path):
        raise UserError(f"{path} is not .npy, .npz or HDF5; give one of those, or a run's folder")
    file = files.enter_context(h5py.File(path, "r"))
    arrays: dict[str, Any] = {}
    file.visititems(lambda k, x: arrays.update({k: x}) if isinstance(x, h5py.Dataset) else None)
    chosen = arrays[_choose(path, arrays, key)]
    # The nearest holder of each coupling counts: the dataset, its group, and so on upwards.
    scalars: dict[str, float] = {}
    holder = chosen
    while True:
        entries = [(name, holder.attrs[name]) for name in _SCALARS if name in holder.attrs]
        if isinstance(holder, h5py.Group):
            members = (name for name in _SCALARS if isinstance(holder.get(name), h5py.Dataset))
            entries += [(name, holder[name][()]) for name in members]
        scalars = _scalars(path, entries) | scalars
        if holder.name == "/":
            return RawArray(chosen.shape, chosen.dtype, lambda a, b: chosen[a:b], scalars)
        holder = holder.parent


def open_foreign(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray:
    """The fields in a file, whose format is told by its content. `files` keeps it open."""
    with reading(path):
        stream = files.enter_context(path.open("rb"))
        magic = stream.read(6)
        stream.seek(0)
        if magic == np.lib.format.MAGIC_PREFIX:
            return _npy(stream, path.stat().st_size, path)
        return (_open_npz if magic.startswith(b"PK") else _open_hdf5)(path, key, files)
