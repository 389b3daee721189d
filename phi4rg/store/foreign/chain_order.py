"""Telling an array of shape (chains, n, ...) from one of shape (n, chains, ...).

Consecutive fields of one chain are correlated, and fields of different chains are not. So the axis
along which fields change less is Monte Carlo time. It matters because the analysis of errors looks
for autocorrelation between consecutive fields.
"""

import math
from collections.abc import Iterator

import numpy as np

from phi4rg.store.foreign.arranging import storage_order_reader
from phi4rg.store.foreign.layouts import Interpretation
from phi4rg.store.foreign.raw import RawArray

# The two axes are compared on a grid of fields with about this many sites, or 16 MB of float32.
_GRID_SITES = 2**22
# Each row of the grid is a separate read from the file.
_MAX_GRID_ROWS = 64
# The axes must differ by this many standard errors. It is generous, because the naive error treats
# correlated steps as independent.
_REQUIRED_SIGMAS = 6.0


def with_time_along_chains(raw: RawArray, interpretation: Interpretation) -> Interpretation:
    """Return the interpretation, with its c and n exchanged if the values show that they are."""
    exchanged = _exchange_chains_and_time(interpretation)
    if interpretation.interleaves_chains(raw.column_major):
        chain_by_chain, step_by_step = exchanged, interpretation
    else:
        chain_by_chain, step_by_step = interpretation, exchanged

    grid = _read_grid(raw, chain_by_chain)
    time_axis = _smoother_axis(grid)
    if time_axis is None:
        return interpretation
    return step_by_step if time_axis == 0 else chain_by_chain


def _exchange_chains_and_time(interpretation: Interpretation) -> Interpretation:
    exchanged_words = {"c": "n", "n": "c"}
    return Interpretation(
        layout=tuple(exchanged_words.get(word, word) for word in interpretation.layout),
        shape=interpretation.shape,
        chains=interpretation.chain_length,
        chain_length=interpretation.chains,
        components=interpretation.components,
    )


def _read_grid(raw: RawArray, chain_by_chain: Interpretation) -> np.ndarray:
    """Read the first fields along both counting axes, with shape (rows, columns, L, ..., L, T).

    The rows are along the axis that varies more slowly in storage.
    """
    grid_side = max(2, math.isqrt(_GRID_SITES // chain_by_chain.sites))
    rows = min(chain_by_chain.chains, grid_side, _MAX_GRID_ROWS)
    columns = min(chain_by_chain.chain_length, grid_side)
    read_fields = storage_order_reader(raw, chain_by_chain)
    row_starts = [row * chain_by_chain.chain_length for row in range(rows)]
    return np.array([read_fields(start, start + columns) for start in row_starts])


def _smoother_axis(grid: np.ndarray) -> int | None:
    """Return the axis of a grid, 0 or 1, along which its fields clearly change less, or None."""
    flattened = grid.reshape(*grid.shape[:2], -1).astype(np.float32)
    # Unusable values are refused later, with a better message than NumPy's warning.
    with np.errstate(all="ignore"):
        for observable in _slow_observables(flattened):
            steps_down = _step_sizes(observable, axis=0)
            steps_across = _step_sizes(observable, axis=1)
            gap = steps_across.mean() - steps_down.mean()
            error = np.sqrt(
                steps_down.var() / steps_down.size + steps_across.var() / steps_across.size
            )
            if abs(gap) > _REQUIRED_SIGMAS * error:
                return 0 if gap > 0 else 1
    return None


def _slow_observables(flattened: np.ndarray) -> Iterator[np.ndarray]:
    """Yield what a chain may remember, for a grid of fields of shape (rows, columns, sites)."""
    magnetization = flattened.mean(axis=2)
    yield magnetization**2
    yield np.square(flattened).mean(axis=2)
    yield flattened - magnetization[..., None]


def _step_sizes(observable: np.ndarray, axis: int) -> np.ndarray:
    """Return the mean absolute change between each two neighbours along an axis of the grid."""
    changes = np.abs(np.diff(observable, axis=axis))
    pairs = changes.shape[0] * changes.shape[1]
    return changes.reshape(pairs, -1).mean(axis=1)
