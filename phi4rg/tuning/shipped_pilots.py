"""What the pilots found at the critical points of the shipped theories.

`python -m experiments.pretrain pilots` makes the file.
"""

import functools
from typing import Any

from phi4rg.engine.walkers import Lattice
from phi4rg.lattice.couplings import format_couplings
from phi4rg.store.documents import read_document
from phi4rg.store.ladders import PRETRAINED

PILOTS = PRETRAINED / "pilots.json"


def pilot_name(lattice: Lattice, **conditions: Any) -> str:
    """Spell out everything that a pilot's result depends on, other than its seed."""
    shape = "x".join(map(str, lattice.shape))
    entries = lattice.sampler.dynamics._asdict() | lattice.sampler_entries | conditions
    words = [f"{name}={value}" for name, value in entries.items()]
    return " ".join([shape, format_couplings(lattice.theory.couplings), *words])


def level_conditions(model_checksum: str, below: Lattice, acceptance: float) -> dict[str, Any]:
    """Return what the pilot of an upscaled level depends on, beside its lattice."""
    return {"model": model_checksum[:10], "below": below.theory.kappa, "acceptance": acceptance}


@functools.cache
def _shipped_pilots() -> dict[str, Any]:
    return read_document(PILOTS, "a file of pilots")["pilots"]


def shipped_pilot(lattice: Lattice, **conditions: Any) -> dict[str, Any] | None:
    """Return the result under `pilot_name`, if the package has it."""
    if not lattice.sampler.is_built_in:
        return None
    return _shipped_pilots().get(pilot_name(lattice, **conditions))
