"""What the pilots found at the critical points of the shipped theories."""

import functools
from typing import Any

from phi4rg.drivers.walkers import Lattice
from phi4rg.lattice.couplings import format_couplings
from phi4rg.store.files import read_document
from phi4rg.store.ladders import PRETRAINED

PILOTS = PRETRAINED / "pilots.json"


def pilot_name(lattice: Lattice, **conditions: Any) -> str:
    """All that a pilot's result depends on, other than its seed."""
    sampler, shape = lattice.sampler, "x".join(map(str, lattice.shape))
    own = sampler.dynamics._asdict() | lattice.described | conditions
    return " ".join(
        [shape, format_couplings(lattice.theory.couplings), *(f"{k}={x}" for k, x in own.items())]
    )


@functools.cache
def _shipped() -> dict[str, Any]:
    return read_document(PILOTS, "a file of pilots")["pilots"]


def shipped_pilot(lattice: Lattice, **conditions: Any) -> dict[str, Any] | None:
    """The result under `pilot_name`, if the package has it."""
    return None if lattice.sampler.factory else _shipped().get(pilot_name(lattice, **conditions))
