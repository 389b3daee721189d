"""Reading and writing critical lattices, and the shipped ones of the standard action."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.lattice.couplings import Couplings, components_in
from phi4rg.rg.critical_lattice import JACKKNIFE_BINS, CriticalLattice
from phi4rg.rg.trajectory import Trajectory
from phi4rg.store.documents import FORMAT, read_document, reporting_bad_entries
from phi4rg.store.files import write_text
from phi4rg.store.ladders import PRETRAINED, shipped_ladder

LATTICES_KIND = "a file of critical lattices"
_STORED_DIGITS = {"kappa": 10, "U4": 8, "m2": 8}
_OTHER_STORED_DIGITS = 6


def _path(dim: int) -> Path:
    return PRETRAINED / f"trajectory-{dim}d.json"


def lattice_to_json(lattice: CriticalLattice) -> dict[str, Any]:
    """Return the entries of one lattice, with no more digits than its errors need."""
    entries: dict[str, Any] = {}
    for name, values in lattice._asdict().items():
        digits = _STORED_DIGITS.get(name, _OTHER_STORED_DIGITS)
        rounded = [float(f"{value:.{digits}g}") for value in np.ravel(values)]
        entries[name] = np.reshape(rounded, np.shape(values)).tolist()
    return entries | {"size": lattice.size}


def _finite_numbers(name: str, entry: Any) -> np.ndarray:
    values = np.array(entry, float)
    if not np.isfinite(values).all():
        raise ValueError(f"its {name} is not finite")
    return values


def lattice_from_json(entries: dict[str, Any], path: Path) -> CriticalLattice:
    """Build a lattice that is described in the file `path`."""
    sample_count = 1 + JACKKNIFE_BINS
    with reporting_bad_entries(path, LATTICES_KIND):
        numbers = {name: _finite_numbers(name, entries[name]) for name in CriticalLattice._fields}
        samples: dict[str, np.ndarray] = {
            name: numbers.pop(name).reshape(sample_count) for name in ("kappa", "U4", "m2")
        }
        distances = numbers.pop("distances")
        samples["distances"] = distances.reshape(sample_count, distances.shape[-1])
        size = int(numbers.pop("size"))
        plain: Any = {name: float(value) for name, value in numbers.items()}
        return CriticalLattice(size, **samples | plain)


def save_trajectory(dim: int, fixed_point: float, theories: Sequence[dict[str, Any]]) -> None:
    """Write the shipped file. Each of `theories` has a `lam`, and its `lattices` as entries."""
    in_order = sorted(theories, key=lambda theory: theory["lam"])
    document = {"format": FORMAT, "dim": dim, "fixed_point": fixed_point, "theories": in_order}
    write_text(_path(dim), json.dumps(document, allow_nan=False) + "\n")


@functools.cache
def shipped_trajectory(dim: int) -> Trajectory | None:
    """Return the standard action's trajectory, if the package has one in this dimension."""
    path = _path(dim)
    if not path.exists():
        return None
    document = read_document(path, LATTICES_KIND)
    measured: dict[int, list[CriticalLattice]] = {}
    for theory in document["theories"]:
        for entries in theory["lattices"]:
            measured.setdefault(entries["size"], []).append(lattice_from_json(entries, path))
    fixed_point = shipped_ladder(document["fixed_point"], dim)
    assert fixed_point is not None
    return Trajectory(fixed_point, [theory["lam"] for theory in document["theories"]], measured)


def trajectory_for(family: Couplings, dim: int) -> Trajectory | None:
    """Return the shipped trajectory if the coarser levels of this theory may lie on it."""
    return shipped_trajectory(dim) if components_in(family) == 1 else None


def covering_trajectory(family: Couplings, dim: int) -> Trajectory | None:
    """Return the shipped trajectory if a theory with these couplings lies on it."""
    trajectory = shipped_trajectory(dim) if family.keys() == {"lam"} else None
    return trajectory if trajectory and trajectory.covers(family) else None
