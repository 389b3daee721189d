"""The entries of summary.json."""

import math
from collections.abc import Sequence
from typing import Any

from phi4rg.analysis.estimates import moments, series, weight_quality, with_mass
from phi4rg.analysis.means import Columns, estimate, mean_of
from phi4rg.analysis.octaves import spectra
from phi4rg.lattice.couplings import COUPLINGS
from phi4rg.lattice.geometry import Shape, shape_of
from phi4rg.lattice.measure import MEASURED
from phi4rg.records import ClusterEntry, LadderEntry, LevelEntry
from phi4rg.rg.ladder import Ladder, Rung

_SCALARS = ("job", "L", "T", *COUPLINGS, "n", "sweeps", "dt", "acceptance")


def level_entry(
    columns: Columns, size: int | Shape, dim: int, kappa: float, **settings: Any
) -> LevelEntry:
    """One entry of `levels`, from its measurements and whatever `settings` made it."""
    shape = shape_of(size, dim)
    entry: Any = {
        "L": shape[0],
        "T": shape[-1],
        "kappa": kappa,
        "n": len(columns["m"]),
        "sweeps": 0,
    }
    entry |= {"dt": None, "acceptance": None, "seconds": 0.0} | settings
    if "acceptance" in columns and (entry["sweeps"] or "chain" in entry):
        entry |= {
            name: float(columns[name].mean(dtype=float)) for name in ("acceptance", "exp_minus_dH")
        }
        entry["divergences"] = int(columns["divergences"].sum(dtype=float))
    if "log_w" in columns:
        entry["log_w"] = weight_quality(columns["log_w"], math.prod(shape))
    if "clipped" in columns:
        entry["clipped"] = int(columns["clipped"].sum(dtype=float))
    exact = {"systematic": 0.0 if "chain" in entry else None}
    if found := spectra(columns, shape):
        entry["spectra"] = {name: estimate(x) | exact for name, x in found.items()}
    means, two_point = with_mass(columns, shape, mean_of)
    entry["observables"] = {name: estimate(x) | exact for name, x in means.items()}
    return entry | (two_point.entries() if two_point else {})


def cluster_entry(columns: Columns, size: Shape, dim: int, sweeps: int, most: int) -> ClusterEntry:
    """The first `most` configurations after cluster updates, and the change in each pair."""
    before = {name: values[:most] for name, values in columns.items()}
    after = {name: before[f"cluster_{name}"] for name in MEASURED if f"cluster_{name}" in before}
    old, new = (moments(series(x), shape_of(size, dim)) for x in (before, after))
    return {
        "sweeps": sweeps,
        "n": len(after["m"]),
        "observables": {name: estimate(value) for name, value in new.items()},
        "change": {name: estimate(new[name] - old[name]) for name in new},
    }


def ladder_entry(ladder: Ladder, sizes: Sequence[int], rungs: Sequence[Rung]) -> LadderEntry:
    """The critical point, and each level's coupling."""
    entry: LadderEntry = {
        "kappa_critical": {"value": ladder.critical.kappa, "error": ladder.critical.error},
        "kappa_critical_measured": {"value": ladder.measured.kappa, "error": ladder.measured.error},
        "rungs": [
            {"L": size, "kappa": x.kappa, "error": x.error}
            for size, x in zip(sizes, rungs, strict=True)
        ],
    }
    if binder := ladder.binder:
        entry["L"], entry["U4"] = binder.size, {"value": binder.value, "error": binder.error}
    return entry


def flat_rows(entries: Sequence[LevelEntry]) -> list[dict[str, Any]]:
    """Levels as the rows of a table: each observable, then its errors."""
    rows = []
    for entry in entries:
        row = {name: entry.get(name) for name in _SCALARS if name in entry}
        for name, result in entry["observables"].items():
            row |= {name: result["value"], f"{name}_error": result["error"]}
            row[f"{name}_systematic"] = result.get("systematic")
        rows.append(row)
    return rows
