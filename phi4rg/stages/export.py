"""stage=export: fields as one npz or HDF5 file."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from phi4rg.jobs.job import Job
from phi4rg.lattice.couplings import COMPONENTS, family_of, running_couplings
from phi4rg.records import Summary
from phi4rg.settings.schema import CRITICAL
from phi4rg.store.exports import write_hdf5, write_npz

_FORMATS = {"npz": ("fields.npz", write_npz), "hdf5": ("fields.h5", write_hdf5)}


def run(job: Job) -> Summary:
    """Write the file. It states only the couplings that the input or the user did."""
    request = job.request
    settings = job.settings
    fields = request.inputs["input"]
    given = {
        name: value
        for name, value in request.couplings.items()
        if name in request.given and value != CRITICAL
    }
    couplings = given | fields.known | {COMPONENTS: fields.components}
    if settings.half is not None:
        fields = request.in_lattice_units(fields, request.theory(settings.kappa))
    convention = request.convention if settings.units == "mass" else None
    if convention:
        fields = fields.divided_by(1 / convention["field_scale"])

    def pieces() -> Iterator[np.ndarray]:
        with job.progress("export", settings.n) as bar:
            for piece in fields.pieces(settings.n):
                yield piece
                bar.update(len(piece))

    file_name, write = _FORMATS[settings.export.format]
    write(job.out / file_name, pieces(), (settings.n, *fields.field_shape), couplings, convention)

    level: Any = {"L": fields.size, "T": fields.shape[-1], "kappa": None}
    level |= running_couplings(couplings) | {"n": settings.n, "observables": {}}
    level |= dict.fromkeys(("sweeps", "dt", "acceptance", "seconds"))
    summary: Any = dict.fromkeys(request.family) | family_of(couplings)
    return summary | {"levels": [level], "file": file_name}
