"""Ensembles as other codes would write them."""

import gzip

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
NAMES = {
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
TABLES = ("rows", "columns", "stacked")


def _npy(path, x):
    with path.open("wb") as stream:
        np.save(stream, x)


def _npz(path, x):
    with path.open("wb") as stream:
        np.savez_compressed(stream, configs=x)


def write_hdf5(path, **entries):
    with h5py.File(path, "w") as file:
        for name, value in entries.items():
            (file if np.ndim(value) else file.attrs)[name] = value


def _checked_hdf5(path, x):
    with h5py.File(path, "w", libver="latest") as file:
        file.create_dataset("phi", data=x, compression="gzip", fletcher32=True)


def _per_field(name):
    return lambda path, x: write_hdf5(path, **{name.format(i + 1): phi for i, phi in enumerate(x)})


def _folder(path, x):
    path.mkdir()
    for i, phi in enumerate(x):
        np.save(path / f"cfg_{i}.npy", phi)


def _gzipped(path, x):
    with gzip.open(path, "wt") as stream:
        np.savetxt(stream, x)


def _fortran(path, x):
    with scipy.io.FortranFile(path, "w") as file:
        for phi in x:
            file.write_record(np.ascontiguousarray(phi))


def _zarr(version):
    def write(path, x):
        chunks = [-(-extent // 2) for extent in x.shape]
        zarr.create_array(path, data=x, chunks=chunks, zarr_format=version)

    return write


# Each with the layouts that it can hold.
FORMATS = {
    "npy": (_npy, LAYOUTS),
    "column-major npy": (lambda path, x: _npy(path, np.asfortranarray(x)), LAYOUTS),
    "npz": (_npz, LAYOUTS),
    "hdf5": (lambda path, x: write_hdf5(path, **{"run/fields": x}), LAYOUTS),
    "checked hdf5": (_checked_hdf5, LAYOUTS),
    "zarr 2": (_zarr(2), LAYOUTS),
    "zarr 3": (_zarr(3), LAYOUTS),
    "matlab": (lambda path, x: scipy.io.savemat(path, {"phi": x}, appendmat=False), LAYOUTS),
    "datasets": (_per_field("cfg_{}"), ("n first", "rows", "channel first")),
    "groups": (_per_field("trajectory{}/phi"), ("n first", "rows")),
    "folder": (_folder, ("n first", "rows", "channel last")),
    "text": (np.savetxt, TABLES),
    "csv": (lambda path, x: np.savetxt(path, x, "%.9g", ","), TABLES),
    "gzipped text": (_gzipped, TABLES),
    "binary": (lambda path, x: x.tofile(path), ("rows",)),
    "fortran": (_fortran, ("rows",)),
}
