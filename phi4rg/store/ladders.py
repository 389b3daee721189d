"""Ladder files, and the ladders that ship with the package."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.rg.ladder import Ladder, Rung
from phi4rg.store.files import entries_of, read_document, write_document

PRETRAINED = Path(__file__).parent.parent / "pretrained"
SHIPPED_STATISTICS = 16000  # no shipped ladder was matched with a larger n
_WHAT = "a ladder file"


def save_ladder(path: Path | str, ladder: Ladder) -> None:
    """Write a ladder file."""
    write_document(Path(path), dataclasses.asdict(ladder))


def load_ladder(path: Path | str) -> Ladder:
    """The inverse of `save_ladder`."""
    return ladder_from_json(read_document(Path(path), _WHAT), Path(path))


def ladder_from_json(entries: dict[str, Any], path: Path) -> Ladder:
    """The ladder with these fields."""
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
        )


def shipped_ladder(lam: float = 1.0, dim: int = 2) -> Ladder | None:
    """The ladder of this theory, if the package has one."""
    ladders = map(load_ladder, sorted(PRETRAINED.glob("ladder-*.json")))
    return next((ladder for ladder in ladders if (ladder.lam, ladder.dim) == (lam, dim)), None)
