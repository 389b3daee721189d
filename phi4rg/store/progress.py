"""Which configurations of an unfinished run can be used already."""

import re
from pathlib import Path

import numpy as np

from phi4rg.errors import UserError
from phi4rg.store.arrays import ZARR_METADATA
from phi4rg.store.folder import RunFolder
from phi4rg.store.levels import MEASUREMENTS, level_folder, written_rows


class NothingFinished(UserError):
    """The error of opening a run that has no result yet."""


def level_sizes(run: Path) -> list[int]:
    """Return L of each level that a run has begun, in ascending order."""
    tables = run.glob(f"L*/{MEASUREMENTS}/{ZARR_METADATA}")
    names = [table.parent.parent.name for table in tables]
    return sorted(int(name[1:]) for name in names if re.fullmatch(r"L\d+", name))


def finished_rows_of_run(run: Path) -> dict[int, np.ndarray]:
    """Return for each L the indices of the configurations that every level has finished.

    Row i of a level descends from row i of the one below, and the analysis relies on that. So a
    root counts only once its descendants are there too. The indices may have gaps, because
    each device or host works through a separate range of them.

    Raises:
        NothingFinished: if there are none, or the run is of a stage that makes no ensemble.
    """
    makes_ensemble = bool(RunFolder(run).counts)
    sizes = level_sizes(run) if makes_ensemble else []
    written = {size: written_rows(level_folder(run, size)) for size in sizes}
    is_finished = np.ones(max(map(len, written.values()), default=0), bool)
    for mask in written.values():
        is_finished[: len(mask)] &= mask  # with `cascade.n_at`, larger levels have fewer rows
    rows = {size: np.flatnonzero(is_finished[: len(mask)]) for size, mask in written.items()}
    if not rows or not all(map(len, rows.values())):
        raise nothing_finished(run)
    return rows


def nothing_finished(path: Path) -> NothingFinished:
    """Return the error for a run, or a level of one, that cannot be opened yet."""
    return NothingFinished(
        f"{path} is unfinished, and has no result yet; run its command again to complete it"
    )


def note_on_unfinished(path: Path, finished: int, wanted: int) -> str:
    """Tell the user how much of a run is there."""
    return (
        f"{path} is unfinished: {finished} of its {wanted} configurations are used. The same "
        "command resumes it, and one with a smaller n finishes it sooner."
    )
