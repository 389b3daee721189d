"""Finite-size scaling from several levels or jobs, whose correlation `pyerrors.Obs` carries."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from phi4rg.analysis.means import estimate
from phi4rg.lattice.ising import ISING
from phi4rg.records import Crossing


def gamma_over_nu(chi: Mapping[int, Any]) -> Any:
    """The least-squares slope of log chi against log L. Its error includes the correlation."""
    logs = np.log(list(chi))
    weights = (logs - logs.mean()) / np.sum((logs - logs.mean()) ** 2)
    return sum(float(w) * np.log(value) for w, value in zip(weights, chi.values(), strict=True))


def _interpolated(curve: Mapping[float, Any], kappa: float) -> Any:
    shares = [np.interp(kappa, list(curve), row) for row in np.eye(len(curve))]
    return sum(float(s) * value for s, value in zip(shares, curve.values(), strict=True) if s)


def binder_crossings(points: Sequence[tuple[int, float, Any]], dim: int) -> list[Crossing]:
    """Where U4 of each size rises through that of the next smaller, from (L, kappa, U4).

    Curves are straight between their points. Far from the critical point they are flat and
    cross by chance, so the crossing nearest the Ising U4 is the one returned.
    """
    curves: dict[int, dict[float, Any]] = {}
    for size, kappa, u4 in sorted(points, key=lambda point: point[:2]):
        curves.setdefault(size, {})[kappa] = u4
    crossings: list[Crossing] = []
    for (small, below), (large, above) in itertools.pairwise(curves.items()):
        low, high = max(min(below), min(above)), min(max(below), max(above))
        grid = sorted(kappa for kappa in {*below, *above} if low <= kappa <= high)
        gaps = [(k, _interpolated(above, k) - _interpolated(below, k)) for k in grid]
        found = []
        for (left, before), (right, after) in itertools.pairwise(gaps):
            if float(before) < 0 <= float(after):
                share = before / (before - after)
                ends = _interpolated(above, left), _interpolated(above, right)
                u4 = ends[0] + share * (ends[1] - ends[0])
                found.append((left + share * (right - left), u4))
        if found:
            kappa, u4 = min(found, key=lambda pair: abs(float(pair[1]) - ISING[dim].U4))
            crossings.append({"L": [small, large], "kappa": estimate(kappa), "U4": estimate(u4)})
    return crossings
