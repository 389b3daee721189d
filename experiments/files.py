"""Measure how reliably, how fast and in how much memory the files of other codes are read.

Command: python -m experiments.files quick
"""

import collections
import itertools
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np

import phi4rg
from experiments.study import Row, Study, command_line
from phi4rg.results.runs import Run

# How another code might arrange n fields of L x L = V sites, as a function of the array (n, L, L).
_LAYOUTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "(n, L, L)": lambda phis: phis,
    "(L, L, n)": lambda phis: np.moveaxis(phis, 0, -1),
    "(n, V)": lambda phis: phis.reshape(len(phis), -1),
    "(V, n)": lambda phis: phis.reshape(len(phis), -1).T,
    "(n L, L)": lambda phis: phis.reshape(-1, phis.shape[-1]),
    "(n V,)": np.ravel,
}
_FIELDS_PER_FILE = (8, 16, 32, 64, 100, 256, 400)
_CHAIN_LENGTH = 512
_OUTCOMES = ("right", "refused", "wrong")
# A new process runs this, so that its peak memory is that of the reading alone. A fingerprint needs
# every field, and begins with their number.
_READING_SCRIPT = """
import re, sys, time
from phi4rg import open_ensemble
start = time.perf_counter()
n = int(open_ensemble(sys.argv[1]).fingerprint.split()[0])
peak_kibibytes = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(n, time.perf_counter() - start, peak_kibibytes)
"""


def _varied_ensembles(study: Study) -> Iterator[Run]:
    """Yield ensembles at several sizes and kappas, with independent and with correlated fields."""
    sizes = study.pick((8,), (8, 16, 32))
    kappas = study.pick((0.34,), (0.15, 0.3, 0.34, 0.4))
    independent: Row = {"sample": {"chain_length": _CHAIN_LENGTH}}
    correlated: Row = {
        "sampler": "hmc",
        "hmc": {"dt": 0.03},
        "sample": {"thin": 1, "chain_length": _CHAIN_LENGTH},
    }
    cases = itertools.product(sizes, kappas, (independent, correlated))
    for seed, (size, kappa, sampling) in enumerate(cases, start=800):
        yield study.run(
            f"files-{seed}", "sample", L=size, kappa=kappa, n=_CHAIN_LENGTH, seed=seed, **sampling
        )


def _reading_outcome(path: Path, written_fields: np.ndarray) -> str:
    """Read a file, and return one of the `_OUTCOMES`."""
    try:
        read_fields = phi4rg.open_ensemble(path)[:]
    except phi4rg.UserError:
        return "refused"
    return "right" if np.array_equal(read_fields, written_fields) else "wrong"


def layouts(study: Study) -> None:
    """Count how often the layout of a bare array is guessed rightly, with no hint given."""
    tallies = {name: collections.Counter[str]() for name in _LAYOUTS}
    path = study.work / "layout.npy"
    for run in _varied_ensembles(study):
        for n in _FIELDS_PER_FILE:
            fields = run.fields()[-n:]
            for name, arrange in _LAYOUTS.items():
                np.save(path, np.ascontiguousarray(arrange(fields)))
                tallies[name][_reading_outcome(path, fields)] += 1
    rows = []
    for name, tally in tallies.items():
        counts: Row = {outcome: tally[outcome] for outcome in _OUTCOMES}
        rows.append({"layout": name} | counts)
    study.table("file_layouts", rows)


def _write_text(path: Path, fields: np.ndarray, target_bytes: float) -> None:
    """Repeat the fields, one on each line, until the file has about `target_bytes`."""
    np.savetxt(path, fields.reshape(len(fields), -1), "%.7e")
    one_copy = path.read_bytes()
    further_copies = round(target_bytes / len(one_copy) - 1)
    with path.open("ab") as file:
        file.writelines([one_copy] * further_copies)


def _write_hdf5(path: Path, fields: np.ndarray, target_bytes: float) -> None:
    """Repeat the fields in an array (n, L, L) of about `target_bytes`."""
    n = len(fields) * round(target_bytes / fields.nbytes)
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("phi", (n, *fields.shape[1:]), "f4")
        for start in range(0, n, len(fields)):
            dataset[start : start + len(fields)] = fields


def _write_hdf5_with_n_last(path: Path, fields: np.ndarray, target_bytes: float) -> None:
    """Repeat the fields in an array (L, L, n), where each is scattered over the whole file."""
    copies = round(target_bytes / fields.nbytes)
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("phi", (*fields.shape[1:], copies * len(fields)), "f4")
        for line in range(fields.shape[1]):
            dataset[line] = np.tile(fields[:, line].T, copies)


_WRITERS = {"text": _write_text, "HDF5": _write_hdf5, "HDF5 as (L, L, n)": _write_hdf5_with_n_last}


def _reading_row(file_format: str, path: Path) -> Row:
    output = subprocess.check_output([sys.executable, "-c", _READING_SCRIPT, path])
    n, seconds, peak_kibibytes = output.split()
    return {
        "file": file_format,
        "GB": path.stat().st_size / 1e9,
        "n": int(n),
        "seconds": float(seconds),
        "memory_GB": int(peak_kibibytes) * 1024 / 1e9,
    }


def large_files(study: Study) -> None:
    """Measure the time and the peak memory in which a new process verifies every field."""
    fields = study.run("files-large", "sample", L=64, n=96).fields()[:]
    rows = []
    for file_format, write in _WRITERS.items():
        for target_bytes in study.pick((2e7, 2e8), (2.1e8, 2.1e9)):
            with tempfile.TemporaryDirectory(dir=study.work) as folder:
                path = Path(folder) / "fields"
                write(path, fields, target_bytes)
                rows.append(_reading_row(file_format, path))
    study.table("file_reading", rows)


if __name__ == "__main__":
    command_line(__doc__, {"layouts": layouts, "large": large_files})
