"""Ensembles as other codes would write them."""

import gzip
from collections.abc import Callable, Collection
from typing import NamedTuple

import h5py
import numpy as np
import scipy.io
import zarr


def correlated_fields(seed, n, shape, memory=0.0, mass2=0.3):
    """Free fields. Each keeps the share `memory` of the one before, as a local sampler's would."""
    noise = np.random.default_rng(seed).normal(size=(n, *shape))
    for i in range(1, n):
        noise[i] = memory * noise[i - 1] + np.sqrt(1 - memory**2) * noise[i]
    momenta = np.meshgrid(*(np.fft.fftfreq(x) for x in shape), indexing="ij")
    power = 1 / (mass2 + sum(4 * np.sin(np.pi * p) ** 2 for p in momenta))
    axes = tuple(range(1, noise.ndim))
    waves = np.fft.fftn(noise, axes=axes) * np.sqrt(power)
    return np.fft.ifftn(waves, axes=axes).real.astype(np.float32)


def _in_chains(phi):
    return phi.reshape(2, -1, *phi.shape[1:])


# Each rearranges fields of shape (n, L, ..., T) as some code would store them.
LAYOUTS = {
    "n first": lambda phi: phi,
    "n last": lambda phi: np.moveaxis(phi, 0, -1),
    "channel first": lambda phi: phi[:, None],
    "channel last": lambda phi: phi[..., None],
    "rows": lambda phi: phi.reshape(len(phi), -1),
    "columns": lambda phi: phi.reshape(len(phi), -1).T,
    "stacked": lambda phi: phi.reshape(-1, phi.shape[-1]),
    "chains": _in_chains,
    "chains last": lambda phi: np.moveaxis(_in_chains(phi), (0, 1), (-1, -2)),
    "flat chains": lambda phi: phi.reshape(2, len(phi) // 2, -1),
}
# Their values of `input_layout`. {0} stands for an L for each side, and {1} for one L fewer.
LAYOUT_NAMES = {
    "n first": "n{0}",
    "n last": "{0}n",
    "channel first": "n1{0}",
    "channel last": "n{0}1",
    "rows": "nV",
    "columns": "Vn",
    "stacked": "n{1}-L",
    "chains": "cn{0}",
    "chains last": "{0}nc",
    "flat chains": "cnV",
}
# The layouts with two axes, which text can hold.
TABLES = ("rows", "columns", "stacked")


def _npy(path, array):
    with path.open("wb") as stream:
        np.save(stream, array)


def _npz(path, array):
    with path.open("wb") as stream:
        np.savez_compressed(stream, configs=array)


def write_hdf5(path, **entries):
    """Write arrays as datasets, and scalars as attributes of the file."""
    with h5py.File(path, "w") as file:
        for name, value in entries.items():
            (file if np.ndim(value) else file.attrs)[name] = value


def _checked_hdf5(path, array):
    with h5py.File(path, "w", libver="latest") as file:
        file.create_dataset("phi", data=array, compression="gzip", fletcher32=True)


def _per_field(name):
    def write(path, array):
        write_hdf5(path, **{name.format(i + 1): phi for i, phi in enumerate(array)})

    return write


def _folder(path, array):
    path.mkdir()
    for i, phi in enumerate(array):
        np.save(path / f"cfg_{i}.npy", phi)


def _gzipped(path, array):
    with gzip.open(path, "wt") as stream:
        np.savetxt(stream, array)


def _fortran(path, array):
    with scipy.io.FortranFile(path, "w") as file:
        for phi in array:
            file.write_record(np.ascontiguousarray(phi))


def _zarr(version):
    def write(path, array):
        chunks = [-(-extent // 2) for extent in array.shape]
        zarr.create_array(path, data=array, chunks=chunks, zarr_format=version)

    return write


class Format(NamedTuple):
    """A function `write(path, array)`, and the names of the layouts that it can store."""

    write: Callable
    layouts: Collection[str]


FORMATS = {
    "npy": Format(_npy, LAYOUTS),
    "column-major npy": Format(lambda path, array: _npy(path, np.asfortranarray(array)), LAYOUTS),
    "npz": Format(_npz, LAYOUTS),
    "hdf5": Format(lambda path, array: write_hdf5(path, **{"run/fields": array}), LAYOUTS),
    "checked hdf5": Format(_checked_hdf5, LAYOUTS),
    "zarr 2": Format(_zarr(2), LAYOUTS),
    "zarr 3": Format(_zarr(3), LAYOUTS),
    "matlab": Format(
        lambda path, array: scipy.io.savemat(path, {"phi": array}, appendmat=False), LAYOUTS
    ),
    "datasets": Format(_per_field("cfg_{}"), ("n first", "rows", "channel first")),
    "groups": Format(_per_field("trajectory{}/phi"), ("n first", "rows")),
    "folder": Format(_folder, ("n first", "rows", "channel last")),
    "text": Format(np.savetxt, TABLES),
    "csv": Format(lambda path, array: np.savetxt(path, array, "%.9g", ","), TABLES),
    "gzipped text": Format(_gzipped, TABLES),
    "binary": Format(lambda path, array: array.tofile(path), ("rows",)),
    "fortran": Format(_fortran, ("rows",)),
}
