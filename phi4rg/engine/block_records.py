"""The full record of a block: its columns, a user's observables, and the time-slice correlator."""

from collections.abc import Sequence

import numpy as np

from phi4rg.engine.blocks import Block, Columns
from phi4rg.engine.tables import on_host
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.slices import (
    SLICES,
    all_correlator_names,
    channels_of,
    correlator_columns,
    time_slices,
)
from phi4rg.lattice.theory import Action
from phi4rg.lattice.user_observables import UserMeasure


def record_names(
    block_columns: Sequence[str], shape: Shape, theory: Action, measure: UserMeasure | None
) -> tuple[str, ...]:
    """Return the names in the record of a block that carries these columns."""
    user_names = measure.names(shape) if measure else ()
    return (*block_columns, *user_names, *all_correlator_names(shape, theory))


class PendingRecord:
    """The record of a block that a device may still be working on.

    Making it starts the user's observables. Only `fetch` waits for the device.
    """

    def __init__(self, block: Block, theory: Action, measure: UserMeasure | None) -> None:
        self.block = block
        self._theory = theory
        self._shape = theory.field.batch_lattice_shape(block.fields)
        self._user_names = measure.names(self._shape) if measure else ()
        self._user_values = measure(block.fields) if measure else None

    def fetch(self) -> Columns:
        """Return every column, on the host. Spoilt fields raise a `UserError` here."""
        columns = on_host(self.block.columns)
        if self.block.check:
            self.block.check(columns)
        if SLICES in columns:
            slices = columns.pop(SLICES)
        else:
            slices = time_slices(np.asarray(self.block.fields), self._theory.field)
        columns |= correlator_columns(slices, self._shape, channels_of(self._theory))
        if self._user_names:
            columns |= dict(zip(self._user_names, np.asarray(self._user_values).T, strict=True))
        return columns

    def fetch_table(self, names: Sequence[str]) -> np.ndarray:
        """Return these columns as an array (row, name). One that the block lacks is NaN."""
        columns = self.fetch()
        absent = np.full(len(self.block.fields), np.nan)
        return np.stack([columns.get(name, absent) for name in names], 1, dtype=np.float32)
