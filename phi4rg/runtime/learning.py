"""What tune and train share: a fine ensemble and a coarse one at the matching coupling."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phi4rg.analysis.summaries import level_entry
from phi4rg.drivers.blocks import Block, Columns, columns_of, read_blocks
from phi4rg.lattice.couplings import running_couplings
from phi4rg.lattice.theory import Action
from phi4rg.records import LevelEntry
from phi4rg.runtime import prerequisites
from phi4rg.runtime.job import Job
from phi4rg.store.ensembles import Ensemble


class Data(NamedTuple):
    """The first `n` fields of an ensemble, with their measurements and their summary."""

    fields: Ensemble
    n: int
    theory: Action
    entry: LevelEntry
    columns: Columns

    @property
    def level(self) -> tuple[LevelEntry, Columns]:
        """What the verdict checks."""
        return self.entry, self.columns

    def blocks(self, job: Job, start: int, stop: int) -> Iterator[Block]:
        """Fields start to stop as a stream, numbered from 0."""
        rows, wanted = job.devices.rows(self.fields.shape), np.ones(stop - start, bool)
        return read_blocks(lambda a, b: self.fields.read(start + a, start + b), rows, wanted)


def _data(job: Job, key: str, size: int, theory: Action, n: int) -> Data:
    fields = prerequisites.ensemble(job, key, size, theory, n)
    job.request.normalize(fields, theory)
    n = n if key == "input" else fields.n
    columns = columns_of(job.measured(fields, theory, np.ones(n, bool)), n)
    entry = level_entry(columns, fields.shape, fields.dim, **running_couplings(theory.couplings))
    return Data(fields, n, theory, entry, columns)


def fine_and_coarse(job: Job, coarse_n: int) -> tuple[Data, Data]:
    """The inputs, or samples in their place: `n` fine fields, and `coarse_n` of half the size."""
    s, theory, below = job.settings, prerequisites.theory(job), prerequisites.coarse_theory(job)
    fine = _data(job, "input", s.L, theory, s.n)
    return fine, _data(job, "coarse.input", s.L // 2, below, coarse_n)
