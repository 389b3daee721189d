"""Ladder files, and the ladders that ship with the package."""

from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.lattice.couplings import Couplings, differing_couplings, family_of
from phi4rg.lattice.theory import Action
from phi4rg.rg import SHIPPED_STATISTICS as SHIPPED_STATISTICS
from phi4rg.rg.ladder import Binder, Ladder, Rung, Slowing
from phi4rg.store.files import entries_of, read_document, write_document

PRETRAINED = Path(__file__).parent.parent / "pretrained"
_WHAT = "a ladder file"


def save_ladder(path: Path | str, ladder: Ladder) -> None:
    """Write a ladder file."""
    write_document(Path(path), ladder_to_json(ladder))


def load_ladder(path: Path | str) -> Ladder:
    """The inverse of `save_ladder`."""
    return ladder_from_json(read_document(Path(path), _WHAT), Path(path))


def ladder_to_json(ladder: Ladder) -> dict[str, Any]:
    """The entries of a ladder file, which has each coupling under its own name."""
    return {k: x for k, x in vars(ladder).items() if k != "further"} | ladder.family


def ladder_from_json(entries: dict[str, Any], path: Path) -> Ladder:
    """The inverse of `ladder_to_json`."""
    with entries_of(path, _WHAT):
        covariance = np.array(entries["covariance"], float).reshape(2, 2)
        return Ladder(
            dim=int(entries["dim"]),
            lam=float(entries["lam"]),
            kappa_critical=float(entries["kappa_critical"]),
            bend=float(entries["bend"]),
            covariance=tuple(map(tuple, covariance.tolist())),
            reach=float(entries["reach"]),
            measured=Rung(*map(float, entries["measured"])),
            further=tuple(x for x in family_of(entries).items() if x[0] != "lam"),
            binder=Binder(*entries["binder"]) if entries.get("binder") else None,
            slowing=tuple(Slowing(*x) for x in entries.get("slowing", ())),
        )


def shipped_ladder(lam: Action | Couplings | float = 1.0, dim: int = 2) -> Ladder | None:
    """The ladder of this theory, given as its lam or its action, if the package has one."""
    ladders = map(load_ladder, sorted(PRETRAINED.glob("ladder-*.json")))
    fitting = (
        x for x in ladders if x.dim == dim and not differing_couplings(x.family, family_of(lam))
    )
    return next(fitting, None)
