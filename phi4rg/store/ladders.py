"""Reading and writing ladders, and finding those that ship with the package.

A ladder gives the couplings of each coarser level of a cascade; see `rg/ladder.py`.
"""

from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.lattice.couplings import (
    COMPONENTS,
    Couplings,
    are_in_one_region,
    differing_couplings,
    family_of,
)
from phi4rg.lattice.theory import Action
from phi4rg.rg.ladder import Binder, Blocking, FiniteSize, Ladder, Rung, Slopes, Slowing
from phi4rg.store.documents import read_document, reporting_bad_entries, write_document

# The folder of the ladders, models and pilots that ship with the package.
PRETRAINED: Path = Path(__file__).parent.parent / "pretrained"

_FILE_KIND = "a ladder file"


def ladder_to_json(ladder: Ladder) -> dict[str, Any]:
    """Return the entries of a ladder file, which has each coupling under its own name."""
    entries = dict(vars(ladder))
    del entries["further"]  # `family` names these couplings one by one
    if blocking := ladder.blocking:
        entries["blocking"] = blocking._asdict() | {"coarser": ladder_to_json(blocking.coarser)}
    return entries | ladder.family


def _two_by_two(entries: Any) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, np.array(entries, float).reshape(2, 2).tolist()))


def _blocking_from_json(entries: dict[str, Any], path: Path) -> Blocking:
    return Blocking(
        coarser=ladder_from_json(entries["coarser"], path),
        thermal_eigenvalue=float(entries["thermal_eigenvalue"]),
        covariance=_two_by_two(entries["covariance"]),
        rescaling=float(entries["rescaling"]),
        rescaling_error=float(entries["rescaling_error"]),
        coarse_U4=float(entries["coarse_U4"]),
    )


def ladder_from_json(entries: dict[str, Any], path: Path) -> Ladder:
    """Build the ladder that the entries of the file `path` describe."""
    with reporting_bad_entries(path, _FILE_KIND):
        blocking = entries.get("blocking")
        correction = entries.get("size_correction")
        further_couplings = family_of(entries)
        further_couplings.pop("lam", None)
        return Ladder(
            dim=int(entries["dim"]),
            lam=float(entries["lam"]),
            kappa_critical=float(entries["kappa_critical"]),
            bend=float(entries["bend"]),
            covariance=_two_by_two(entries["covariance"]),
            reach=float(entries["reach"]),
            measured=Rung(*map(float, entries["measured"])),
            further=tuple(further_couplings.items()),
            binder=Binder(*entries["binder"]) if entries.get("binder") else None,
            slowing=tuple(Slowing(*values) for values in entries.get("slowing", ())),
            blocking=_blocking_from_json(blocking, path) if blocking else None,
            finite_sizes=tuple(FiniteSize(*values) for values in entries.get("finite_sizes", ())),
            slopes=Slopes(*entries["slopes"]) if entries.get("slopes") else None,
            size_correction=FiniteSize(*correction) if correction else None,
        )


def save_ladder(path: Path | str, ladder: Ladder) -> None:
    """Write a ladder file."""
    write_document(Path(path), ladder_to_json(ladder))


def load_ladder(path: Path | str) -> Ladder:
    """Read a file that `save_ladder` wrote."""
    path = Path(path)
    return ladder_from_json(read_document(path, _FILE_KIND), path)


def shipped_ladder(lam: Action | Couplings | float = 1.0, dim: int = 2) -> Ladder | None:
    """Look up a theory among the fixed ladders that ship with the package.

    Args:
        lam: the quartic coupling of the standard action, or for any other theory its `Action` or
            its couplings by name. Their kappa and h do not matter, since one ladder serves all.
        dim: the number of lattice dimensions.

    Returns:
        The theory's ladder, or None if the package has none. `find_ladder` then measures one. With
        several components a ladder is also moved to any lam within 2% of its own.
    """
    family = family_of(lam)
    for ladder in shipped_ladders(dim):
        differing = differing_couplings(ladder.family, family)
        if not differing:
            return ladder
        if (
            differing == ["lam"]
            and COMPONENTS in family
            and are_in_one_region(ladder.lam, family["lam"])
        ):
            return ladder.moved_to(family["lam"])
    return None


def shipped_ladders(dim: int) -> list[Ladder]:
    """Return all the fixed ladders of this dimension that ship with the package."""
    ladders = map(load_ladder, sorted(PRETRAINED.glob("ladder-*.json")))
    return [ladder for ladder in ladders if ladder.dim == dim]
