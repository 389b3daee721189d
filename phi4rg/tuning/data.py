"""An exact ensemble from which a kernel or a flow is learnt."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from phi4rg.engine.blocks import Block, Columns, evaluate, read_blocks
from phi4rg.engine.devices import Devices
from phi4rg.lattice.fields import Fields
from phi4rg.lattice.measure import Measurement, measure_batch
from phi4rg.lattice.theory import Action
from phi4rg.records import LevelEntry
from phi4rg.rg.kernel import Kernel, block
from phi4rg.store.ensembles import Ensemble


class TrainingData(NamedTuple):
    """The first `n` of some stored `fields`, with their action, summary and measurements."""

    fields: Ensemble
    n: int
    theory: Action
    entry: LevelEntry
    columns: Columns

    @property
    def level(self) -> tuple[LevelEntry, Columns]:
        """The ensemble as the verdict takes it."""
        return self.entry, self.columns

    def blocks(self, start: int, stop: int, devices: Devices) -> Iterator[Block]:
        """Yield the fields from `start` to `stop` as blocks, which are numbered from 0."""
        return read_blocks(
            lambda first, last: self.fields.read(start + first, start + last),
            devices.rows(self.fields.shape),
            stop - start,
        )


def _blocked_measurements(fine: Fields, kernel: Kernel, theory: Action) -> Measurement:
    return measure_batch(block(kernel, fine, theory.field.components), theory)


def measure_blocked(
    blocks: Iterable[Block], n: int, kernel: Kernel, coarse_theory: Action, devices: Devices
) -> Columns:
    """Return the measurements of the blocked fields D K phi, for the first `n` of a stream."""
    return evaluate(
        lambda _, fine: devices(_blocked_measurements, (fine,), kernel, coarse_theory),
        blocks,
        n,
        devices,
    )
