"""What the pilots found at the critical points of the shipped theories.

`python -m experiments.pretrain pilots` makes the file.
"""

import functools
from typing import Any

from phi4rg.engine.walkers import Lattice
from phi4rg.lattice.couplings import family_of, format_couplings
from phi4rg.samplers.sampler import Sampler
from phi4rg.store.documents import read_document
from phi4rg.store.ladders import PRETRAINED
from phi4rg.store.trajectories import covering_trajectory

PILOTS = PRETRAINED / "pilots.json"
_USUAL_DOMAIN_SIDE = 4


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


def has_usual_updates(lattice: Lattice, sampler: str) -> bool:
    """Whether a lattice has T = L, no external field, and this sampler with its defaults."""
    is_cubic = len(set(lattice.shape)) == 1
    has_usual_domains = lattice.size % (2 * _USUAL_DOMAIN_SIDE) == 0
    is_usual = lattice.sampler == Sampler(sampler) and has_usual_domains
    return is_usual and is_cubic and lattice.theory.symmetric


def pilot_on_trajectory(lattice: Lattice) -> dict[str, Any] | None:
    """Return `dt` and `tau_int` of the standard action's chains, if the trajectory has them.

    They are those of the critical point, where the chains are slowest.
    """
    family = family_of(lattice.theory)
    trajectory = covering_trajectory(family, lattice.dim)
    if not (
        trajectory and lattice.size in trajectory.sizes and has_usual_updates(lattice, "wolff")
    ):
        return None
    critical = trajectory.lattice(family["lam"], lattice.size)
    return {"dt": round(critical.dt, 4), "tau_int": round(critical.tau, 2)}
