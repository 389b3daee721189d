"""Whether the theory is what a cascade takes it for: near a critical point of the Ising class."""

from phi4rg.analysis.checks.base import Level, Outcome, check, fails_if, skipped
from phi4rg.analysis.tables import with_error
from phi4rg.lattice.ising import ISING, distance_from_ising, scales
from phi4rg.lattice.theory import Theory

_FEWEST_TAUS = 3
_LARGEST_HYSTERESIS = 6.0


@check("Ising class", at=lambda x: x.inherits and x.is_top and "U4" in (x.ladder or {}))
def ising_class(top: Level) -> Outcome:
    """Where xi / L has its Ising value, so has U4. A tricritical point has a lower one."""
    if not (top.ladder and (found := top.ladder["U4"])["value"] is not None):
        return skipped("the ladder has no U4")
    dim = len(top.shape)
    return fails_if(
        distance_from_ising(found["value"], found["error"] or 0, dim) > 1,
        f"the critical U4 at L={top.ladder['L']} is {with_error(found)}, not the Ising "
        f"{ISING[dim].U4:.3f}: the theory is near a Gaussian, tricritical or first-order point, "
        "and doublings do not scale as assumed; use stage=sample, or far larger cascade.root_L",
    )


@check("relaxation of the longest waves", at=lambda x: x.upscaled and not scales(len(x.shape)))
def zero_mode(level: Level) -> Outcome:
    """Without scaling, the sweeps have to forget the level below."""
    if (time := level.entry.get("zero_mode_time")) is None:
        return skipped("no pilot measured it")
    return fails_if(
        level.entry["sweeps"] < _FEWEST_TAUS * time,
        f"tau_int of m2 is {time:.0f} sweeps, and in four dimensions a level needs "
        f"{_FEWEST_TAUS} times that; raise cascade.sweeps, or use stage=sample",
    )


@check("independence of the start", at=lambda level: "hysteresis" in level.entry.get("chain", {}))
def metastability(level: Level) -> Outcome:
    """Chains that start in different phases end in the same one."""
    gap = level.entry["chain"]["hysteresis"]
    return fails_if(
        gap > _LARGEST_HYSTERESIS,
        f"chains from different starts stay {gap:.0f} sigma apart, as at a first-order transition, "
        "so these fields may be metastable; raise sample.burn_in and sample.thin, or lower L",
    )


def assumptions(top: Level) -> list[str]:
    """What a cascade rests on, where that is not known to hold."""
    if not top.ladder:
        return []
    if not top.inherits:
        return [
            "In four dimensions scaling has logarithmic corrections, so each level is swept until "
            "its longest waves have relaxed. stage=sample is exact, and usually faster there."
        ]
    if isinstance(top.theory, Theory) or "U4" not in top.ladder:
        return []
    return [
        "The doublings assume the exponents of the Ising class. The evidence is the critical U4 at "
        f"L={top.ladder['L']}: {with_error(top.ladder['U4'])}, against "
        f"{ISING[len(top.shape)].U4:.4f}. A crossover on larger lattices would go unseen."
    ]
