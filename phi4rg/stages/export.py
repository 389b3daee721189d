"""stage=export: fields as one npz or HDF5 file."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from phi4rg.stages.job import Job
from phi4rg.store.exports import write_hdf5, write_npz

_FORMATS = {"npz": ("fields.npz", write_npz), "hdf5": ("fields.h5", write_hdf5)}


def run(job: Job) -> dict[str, Any]:
    """The file states only the couplings that the input or the user did."""
    r = job.request
    fields, (name, write) = r.inputs["input"], _FORMATS[r["export.format"]]
    given = {key: r[key] for key in ("kappa", "lam") if key in r.given and r[key] != "critical"}
    couplings = given | fields.couplings

    def pieces() -> Iterator[np.ndarray]:
        with job.progress("export", r["n"]) as bar:
            for piece in fields.pieces(r["n"]):
                yield piece
                bar.update(len(piece))

    write(job.out / name, pieces(), (r["n"], *(fields.size,) * fields.dim), couplings)
    level = {"L": fields.size, "kappa": couplings.get("kappa"), "n": r["n"], "observables": {}}
    level |= dict.fromkeys(("sweeps", "dt", "acceptance", "seconds"))
    return {"lam": couplings.get("lam"), "levels": [level], "file": name}
