"""The entries of summary.json, made from a run's measurements. `records.py` has their types."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from phi4rg.analysis.estimates import analyze_ensemble, observables_of, spectra, weight_quality
from phi4rg.analysis.means import Columns, Obs, estimate
from phi4rg.errors import UserError
from phi4rg.lattice.array_entries import arrays_among, entry_names
from phi4rg.lattice.conventions import MASS_COUPLINGS
from phi4rg.lattice.couplings import COUPLINGS, MAGNETIZATION
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.geometry import shape_of
from phi4rg.lattice.measure import user_observable_names
from phi4rg.records import ClusterEntry, Estimate, LadderEntry, LevelEntry, RungEntry
from phi4rg.rg.ladder import Ladder, Rung

# The entries of a level that lead its row in observables.csv.
LEADING_CSV_COLUMNS = (
    "job",
    "L",
    "T",
    *MASS_COUPLINGS,
    *COUPLINGS,
    "n",
    "sweeps",
    "dt",
    "acceptance",
)


def _with_systematic(observables: Mapping[str, Obs], value: float | None) -> dict[str, Estimate]:
    """Estimate each observable, and give them all the same systematic error."""
    return {name: estimate(x) | {"systematic": value} for name, x in observables.items()}


def level_entry(
    columns: Columns, size: int | Shape, dim: int, kappa: float, **settings: Any
) -> LevelEntry:
    """Make one entry of a summary's `levels`.

    Args:
        columns: the level's measurements by name, each of shape (n,).
        size: the side L of the lattice, or its shape (L, ..., L, T).
        dim: the number of lattice dimensions.
        kappa: the level's hopping parameter.
        **settings: further entries that say how the fields were made, such as `sweeps` or `chain`.
    """
    shape = shape_of(size, dim)
    entry: Any = {
        "L": shape[0],
        "T": shape[-1],
        "kappa": kappa,
        "n": len(columns["m"]),
        "sweeps": 0,
        "dt": None,
        "acceptance": None,
        "seconds": 0.0,
        **settings,
    }
    sampled_directly = "chain" in entry
    if "acceptance" in columns and (entry["sweeps"] or sampled_directly):
        entry["acceptance"] = float(columns["acceptance"].mean(dtype=float))
        entry["exp_minus_dH"] = float(columns["exp_minus_dH"].mean(dtype=float))
        entry["divergences"] = int(columns["divergences"].sum(dtype=float))
    if "log_w" in columns:
        entry["log_w"] = weight_quality(columns["log_w"], math.prod(shape))
    if "clipped" in columns:
        entry["clipped"] = int(columns["clipped"].sum(dtype=float))

    # Direct sampling is exact. For an upscaled level, `quote_systematics` fills in the error.
    systematic = 0.0 if sampled_directly else None
    if octaves := spectra(columns, shape):
        entry["spectra"] = _with_systematic(octaves, systematic)
    analysis = analyze_ensemble(columns, shape)
    entry["observables"] = _with_systematic(analysis.observables, systematic)
    return entry | analysis.correlator_entries()


def cluster_entry(columns: Columns, size: Shape, dim: int, sweeps: int, most: int) -> ClusterEntry:
    """Describe a level's fields after cluster updates, and how much each observable changed.

    Args:
        columns: the level's measurements. Those after the updates are named `cluster_m` and so on.
        size: the shape of the lattice.
        dim: the number of lattice dimensions.
        sweeps: the number of cluster sweeps.
        most: only this many fields, the first ones, were updated.
    """
    shape = shape_of(size, dim)
    columns_before = {name: column[:most] for name, column in columns.items()}
    user_names = user_observable_names(columns)
    updated_names = [x for x in columns if f"cluster_{x}" in columns and x not in user_names]
    columns_after = {name: columns_before[f"cluster_{name}"] for name in updated_names}
    before = observables_of(columns_before, shape)
    after = observables_of(columns_after, shape)
    return {
        "sweeps": sweeps,
        "n": len(columns_after["m"]),
        "observables": {name: estimate(after[name]) for name in after},
        "change": {name: estimate(after[name] - before[name]) for name in after},
    }


def _rung_entry(ladder: Ladder, size: int, rung: Rung, *, is_running: bool) -> RungEntry:
    """Describe the level of this size, whose theory has this ladder."""
    entry = RungEntry(
        L=size,
        kappa=rung.kappa,
        error=rung.error,
        kappa_critical=ladder.kappa_critical,
        rescaling=ladder.rescaling,
    )
    if finite := ladder.finite_size(size) if is_running else ladder.corrected_size(size):
        entry["at_critical_xi"] = {
            "kappa": {"value": ladder.kappa_critical + finite.shift, "error": finite.shift_error},
            "U4": {"value": finite.U4, "error": finite.U4_error},
        }
    return entry


def ladder_entry(
    ladder: Ladder, sizes: Sequence[int], rungs: Sequence[Rung], *, shipped: bool
) -> LadderEntry:
    """Describe the critical point, and the kappa of the level of each size, ascending."""
    ladders = reversed(ladder.ladders(len(sizes))[:-1])
    is_running = ladder.blocking is not None
    entry: LadderEntry = {
        "kappa_critical": {"value": ladder.critical.kappa, "error": ladder.critical.error},
        "kappa_critical_measured": {"value": ladder.measured.kappa, "error": ladder.measured.error},
        "rungs": [
            _rung_entry(of_level, size, rung, is_running=is_running)
            for of_level, size, rung in zip(ladders, sizes, rungs, strict=True)
        ],
        "shipped": shipped,
    }
    if binder := ladder.binder:
        entry["L"] = binder.size
        entry["U4"] = {"value": binder.value, "error": binder.error}
    if ladder.blocking:
        entry["coarse_U4"] = ladder.blocking.coarse_U4
    return entry


def array_estimates(level: Mapping[str, Any], name: str) -> dict[str, np.ndarray]:
    """Gather the `value`, `error` and `systematic` of a user's array, with NaN in place of None."""
    observables = level["observables"]
    shapes = arrays_among(observables)
    if name not in shapes:
        choices = f"use one of {', '.join(shapes)}" if shapes else "return one from measure="
        raise UserError(f"L={level['L']} has no array {name}; {choices}")
    entries = [observables[entry] for entry in entry_names(name, shapes[name])]
    return {
        part: np.array([entry.get(part) for entry in entries], float).reshape(shapes[name])
        for part in ("value", "error", "systematic")
    }


def flat_rows(entries: Sequence[LevelEntry]) -> list[dict[str, Any]]:
    """Turn levels into the rows of a table, with each observable followed by its two errors."""
    rows = []
    for entry in entries:
        row = {name: entry.get(name) for name in LEADING_CSV_COLUMNS if name in entry}
        if MAGNETIZATION in entry:  # a user's observable may have the plain name
            row[f"fixed_{MAGNETIZATION}"] = entry["magnetization"]
        for name, result in entry["observables"].items():
            row[name] = result["value"]
            row[f"{name}_error"] = result["error"]
            row[f"{name}_systematic"] = result.get("systematic")
        rows.append(row)
    return rows
