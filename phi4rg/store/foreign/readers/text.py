"""Reading fields from a table of text. `text_tables.py` does the parsing.

Text cannot be read from the middle, so the values are first copied to a binary scratch file.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from phi4rg.errors import UserError
from phi4rg.store.foreign.flat_readers import ScratchFile
from phi4rg.store.foreign.raw import RawArray
from phi4rg.store.foreign.readers.text_tables import TextTable, open_table
from phi4rg.store.foreign.scalars import scalars_among

_DTYPE = np.dtype(np.float32)
# Finite values are clipped to this, so that a huge one is later refused as huge, and does not
# become infinite in float32.
_CLIP_LIMIT = 1e30
# A column of whole numbers is taken for coordinates or labels if it has at least this many rows.
_MIN_ROWS_OF_LABELS = 4


def open_text(path: Path, key: str | None, open_files: contextlib.ExitStack) -> RawArray | None:
    """Open a table as an array of shape (rows, width), with the couplings in its headers."""
    if path.is_dir():
        return None
    table = open_table(path, open_files)
    if table is None:
        return None

    scratch = ScratchFile(path, _DTYPE, open_files)
    rows = 0
    width = 0
    for values in _blocks_without_row_counter(path, table):
        np.clip(values, -_CLIP_LIMIT, _CLIP_LIMIT, where=np.isfinite(values), out=values)
        scratch.append(values)
        rows += len(values)
        width = values.shape[1]
    if rows == 0:
        raise UserError(f"{path} is text with no rows of numbers; give a file of fields")
    scalars = scalars_among(path, table.headers.entries())
    return RawArray((rows, width), _DTYPE, scratch.read, scalars)


def _blocks_without_row_counter(path: Path, table: TextTable) -> Iterator[np.ndarray]:
    """Yield the blocks of a table, without a first column that counts its rows.

    The first block decides whether there is such a column. Any other leading column of whole
    numbers, such as a site's coordinate, would be mistaken for values, and is refused.
    """
    has_counter = False
    previous_count = -np.inf
    for index, block in enumerate(table.blocks()):
        counts_upwards = _counts_upwards(block[:, 0], after=previous_count)
        previous_count = block[-1, 0]
        if index == 0:
            has_counter = counts_upwards and block.shape[1] > 1 and not _are_whole(block[:, 1:])
        values = block[:, 1:] if has_counter else block

        counter_breaks_off = has_counter and not counts_upwards
        has_labels = index == 0 and len(values) >= _MIN_ROWS_OF_LABELS and _are_whole(values[:, 0])
        if counter_breaks_off or has_labels:
            raise UserError(
                f"{path} has a column of whole numbers that does not count its rows; keep only the "
                "values of the fields"
            )
        yield values


def _counts_upwards(column: np.ndarray, after: float) -> bool:
    """Tell whether a column has whole numbers that keep rising, from above `after`."""
    return _are_whole(column) and bool(np.all(np.diff(column, prepend=after) > 0))


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.round(values)))
