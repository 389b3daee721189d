"""Reading other codes' files: `python -m experiments.files quick`."""

import collections
import itertools
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

import phi4rg
from experiments.study import Row, Study, command_line

_LAYOUTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "(n, L, L)": lambda phi: phi,
    "(L, L, n)": lambda phi: np.moveaxis(phi, 0, -1),
    "(n, V)": lambda phi: phi.reshape(len(phi), -1),
    "(V, n)": lambda phi: phi.reshape(len(phi), -1).T,
    "(n L, L)": lambda phi: phi.reshape(-1, phi.shape[-1]),
    "(n V,)": np.ravel,
}
_READ = """
import re, sys, time
from phi4rg import open_ensemble
start = time.perf_counter()
n = int(open_ensemble(sys.argv[1]).fingerprint.split()[0])
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(n, time.perf_counter() - start, peak)
"""


def _outcome(path: Path, fields: np.ndarray) -> str:
    try:
        found = phi4rg.open_ensemble(path)[:]
    except phi4rg.UserError:
        return "refused"
    return "right" if np.array_equal(found, fields) else "wrong"


def layouts(study: Study) -> None:
    """How often a bare array is read rightly, with nothing said of it."""
    tally: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    sizes, kappas = study.pick((8,), (8, 16, 32)), study.pick((0.34,), (0.15, 0.3, 0.34, 0.4))
    # Independent fields, and those of a local sampler with short steps.
    samplers: list[Row] = [{}, {"sampler": "hmc", "hmc": {"dt": 0.03}, "sample": {"thin": 1}}]
    for seed, (size, kappa, own) in enumerate(itertools.product(sizes, kappas, samplers), 800):
        given = own | {"sample": own.get("sample", {}) | {"chain_length": 512}}
        ensemble = study.run(
            f"files-{seed}", "sample", L=size, kappa=kappa, n=512, seed=seed, **given
        )
        for n, (name, layout) in itertools.product(
            (8, 16, 32, 64, 100, 256, 400), _LAYOUTS.items()
        ):
            fields = ensemble.fields()[-n:]
            np.save(path := study.work / "layout.npy", np.ascontiguousarray(layout(fields)))
            tally[name][_outcome(path, fields)] += 1
    kinds = ("right", "refused", "wrong")
    rows = [{"layout": name} | {k: own[k] for k in kinds} for name, own in tally.items()]
    study.table("file_layouts", rows)


def _text(path: Path, piece: np.ndarray, size: float) -> None:
    np.savetxt(path, piece.reshape(len(piece), -1), "%.7e")
    block = path.read_bytes()
    with path.open("ab") as stream:
        stream.writelines([block] * round(size / len(block) - 1))


def _hdf5(path: Path, piece: np.ndarray, size: float) -> None:
    n = len(piece) * round(size / piece.nbytes)
    with h5py.File(path, "w") as file:
        fields = file.create_dataset("phi", (n, *piece.shape[1:]), "f4")
        for start in range(0, n, len(piece)):
            fields[start : start + len(piece)] = piece


def _hdf5_n_last(path: Path, piece: np.ndarray, size: float) -> None:
    copies = round(size / piece.nbytes)
    with h5py.File(path, "w") as file:
        fields = file.create_dataset("phi", (*piece.shape[1:], copies * len(piece)), "f4")
        for x in range(piece.shape[1]):
            fields[x] = np.tile(piece[:, x].T, copies)


def large(study: Study) -> None:
    """The time and the peak memory in which a new process reads and verifies every field."""
    piece, rows = study.run("files-large", "sample", L=64, n=96).fields()[:], []
    writers = {"text": _text, "HDF5": _hdf5, "HDF5 as (L, L, n)": _hdf5_n_last}
    for (name, write), size in itertools.product(
        writers.items(), study.pick((2e7, 2e8), (2.1e8, 2.1e9))
    ):
        with tempfile.TemporaryDirectory(dir=study.work) as folder:
            write(path := Path(folder) / "fields", piece, size)
            n, seconds, peak = subprocess.check_output([sys.executable, "-c", _READ, path]).split()
            rows.append({"file": name, "GB": path.stat().st_size / 1e9, "n": int(n)})
            rows[-1] |= {"seconds": float(seconds), "memory_GB": int(peak) * 1024 / 1e9}
    study.table("file_reading", rows)


if __name__ == "__main__":
    command_line(__doc__, {"layouts": layouts, "large": large})
