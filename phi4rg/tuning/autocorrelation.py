"""Measuring tau_int on a pilot batch, without knowing beforehand how long it is.

The walkers are measured every `stride` updates. If the series is too short for its own tau_int,
the stride grows and the series starts again.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from phi4rg.analysis.means import tau_int
from phi4rg.engine.walkers import Walkers


class TauSearch(NamedTuple):
    """How to search. Times are in strides.

    Attributes:
        observables: the names of the series; `m2` is m.m. The slowest one counts.
        lengths: `lengths(stride)` lists the lengths of the series at which to look, ascending. A
            short look spares the longer ones if the stride is far too small.
        resolved: the largest tau_int that a series of that length can be trusted with.
        longest_stride: where the search gives up.
        far_too_long: a larger tau_int than this makes the stride grow by 4 instead of 2.
        discarded: the fraction at the start of a series that is left to forget the past.
    """

    observables: tuple[str, ...]
    lengths: Callable[[int], Sequence[int]]
    resolved: float
    longest_stride: int
    far_too_long: float = math.inf
    discarded: float = 0.0


class TauInt(NamedTuple):
    """The integrated autocorrelation time in updates, and whether the search resolved it."""

    updates: float
    is_resolved: bool


def measure_tau_int(
    batch: Sequence[Walkers],
    dt: float,
    count: int,
    search: TauSearch,
    tick: Callable[[int], Any] = lambda updates: None,
) -> TauInt:
    """Measure tau_int on the first `count` fields of some walkers. `tick` is told the progress."""

    def record(positions: int, stride: int) -> np.ndarray:
        """Return the series as an array (observable, field, position)."""
        by_walkers = []
        for walkers in batch:
            history = walkers.history(dt, positions, stride)
            history.setdefault("m2", history["m"] ** 2)
            by_walkers.append([history[name] for name in search.observables])
        tick(positions * stride)
        return np.concatenate(by_walkers, 1)[:, :count]

    stride = 1
    while True:
        pieces = []
        recorded = 0
        is_last_try = stride >= search.longest_stride
        for length in search.lengths(stride):
            pieces.append(record(length - recorded, stride))
            recorded = length
            series = np.concatenate(pieces, 2)[:, :, int(search.discarded * length) :]
            tau = max(tau_int(observable) for observable in series)
            if tau > search.resolved and not is_last_try:
                break
        if tau <= search.resolved or is_last_try:
            return TauInt(stride * tau, tau <= search.resolved)
        stride *= 4 if tau > search.far_too_long else 2


def zero_mode_time(batch: Sequence[Walkers], dt: float, count: int, positions: int) -> float:
    """Return tau_int of m^2 in updates, from series of `positions` points."""
    search = TauSearch(
        observables=("m2",),
        lengths=lambda stride: [positions],
        resolved=min(4, positions / 16),
        longest_stride=256,
        far_too_long=8,
        discarded=1 / 4,
    )
    return round(measure_tau_int(batch, dt, count, search).updates, 2)
