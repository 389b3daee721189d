"""stage=export: fields as one npz or HDF5 file."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from phi4rg.lattice.couplings import family_of, running_couplings
from phi4rg.records import Summary
from phi4rg.runtime.job import Job
from phi4rg.store.exports import write_hdf5, write_npz

_FORMATS = {"npz": ("fields.npz", write_npz), "hdf5": ("fields.h5", write_hdf5)}


def run(job: Job) -> Summary:
    """The file states only the couplings that the input or the user did."""
    r, s = job.request, job.settings
    fields, (name, write) = r.inputs["input"], _FORMATS[s.export.format]
    given = {key: x for key, x in r.couplings.items() if key in r.given and x != "critical"}
    couplings = given | fields.known
    if r.settings.half is not None:
        r.normalize(fields, r.theory(s.kappa))

    def pieces() -> Iterator[np.ndarray]:
        with job.progress("export", s.n) as bar:
            for piece in fields.pieces(s.n):
                yield piece
                bar.update(len(piece))

    write(job.out / name, pieces(), (s.n, *fields.shape), couplings)
    level: Any = {"L": fields.size, "T": fields.shape[-1], "kappa": None} | running_couplings(
        couplings
    )
    level |= {"n": s.n, "observables": {}}
    level |= dict.fromkeys(("sweeps", "dt", "acceptance", "seconds"))
    summary: Any = (
        dict.fromkeys(r.family) | family_of(couplings) | {"levels": [level], "file": name}
    )
    return summary
