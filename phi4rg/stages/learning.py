"""What tune and train share: a fine ensemble and a coarse one at the matching coupling."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from phi4rg.analysis.summaries import level_entry
from phi4rg.drivers.blocks import Block, columns_of, measure_blocks, read_blocks
from phi4rg.lattice.theory import Theory
from phi4rg.stages import prerequisites
from phi4rg.stages.job import Job
from phi4rg.store.ensembles import Ensemble


class Data(NamedTuple):
    """The first `n` fields of an ensemble, with their measurements and their summary."""

    fields: Ensemble
    n: int
    theory: Theory
    entry: dict[str, Any]
    columns: dict[str, np.ndarray]

    def blocks(self, job: Job, start: int, stop: int) -> Iterator[Block]:
        """Fields start to stop as a stream, numbered from 0."""
        rows = job.devices.block_rows(self.fields.size, self.fields.dim)
        wanted = np.ones(stop - start, bool)
        return read_blocks(lambda a, b: self.fields.read(start + a, start + b), rows, wanted)


def _data(job: Job, key: str, size: int, kappa: float, n: int) -> Data:
    fields, theory = prerequisites.ensemble(job, key, size, kappa, n), job.theory(kappa)
    data = Data(fields, n if key == "input" else fields.n, theory, {}, {})
    columns = columns_of(measure_blocks(data.blocks(job, 0, data.n), theory, job.devices), data.n)
    return data._replace(entry=level_entry(columns, size, fields.dim, kappa), columns=columns)


def fine_and_coarse(job: Job, coarse_n: int) -> tuple[Data, Data]:
    """The inputs, or samples in their place: `n` fine fields, and `coarse_n` of half the size."""
    r = job.request
    kappa, coarse_kappa = prerequisites.kappa(job), prerequisites.coarse_kappa(job)
    fine = _data(job, "input", r["L"], kappa, r["n"])
    return fine, _data(job, "coarse.input", r["L"] // 2, coarse_kappa, coarse_n)
