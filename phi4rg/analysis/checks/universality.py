"""Whether the theory is near a critical point of the universality class that a cascade assumes."""

from phi4rg.analysis.checks.base import SHIPPED_RESULT, Level, Outcome, check, fails_if, skipped
from phi4rg.analysis.numbers import with_error
from phi4rg.lattice.couplings import is_standard_action
from phi4rg.records import LadderEntry
from phi4rg.rg.universality import UniversalityClass

# Without scaling, a level is swept for this many tau_int of m^2, which leaves e^-3 of its start.
MIN_SWEEPS_IN_TAUS = 3
# Chains from different starts may end this many errors apart.
MAX_HYSTERESIS_PULL = 6.0


def _has_critical_u4(level: Level) -> bool:
    """Whether this is the top of a cascade whose ladder measured U4 at the critical point."""
    return level.inherits_long_waves and level.is_top and "U4" in (level.ladder or {})


def u4_is_as_assumed(ladder: LadderEntry, universality: UniversalityClass) -> Outcome:
    """Compare a ladder's critical U4 with that of its coarser theory, or else of the class."""
    u4 = ladder["U4"]
    if u4["value"] is None:
        return skipped("the ladder has no U4")
    is_running = "coarse_U4" in ladder
    expected = ladder.get("coarse_U4", universality.U4)
    measured = f"the critical U4 at L={ladder['L']} is {with_error(u4)}"
    if is_running:
        reason = (
            f"{measured}, not the {expected:.3f} of the coarser theory at half that size: the "
            "theory is near a tricritical or first-order point, and doublings do not scale as "
            "matched; use stage=sample, or far larger cascade.root_L"
        )
    else:
        running = (
            "give matching.running=true unless lam is below its range, "
            if universality.name == "Ising"
            else ""
        )
        reason = (
            f"{measured}, not the {universality.name} {expected:.3f}: the theory is near a "
            "Gaussian, tricritical or first-order point, and doublings at one lam do not scale as "
            f"assumed; {running}use stage=sample, or use far larger cascade.root_L"
        )
    return fails_if(
        universality.binder_mismatch(u4["value"], u4["error"] or 0, expected) > 1, reason
    )


@check(lambda level: f"{level.universality.name} class", at=_has_critical_u4)
def critical_u4_is_universal(top: Level) -> Outcome:
    """Where xi / L has its universal value, so has U4. A tricritical point has a lower one."""
    assert top.ladder is not None
    if top.ladder.get("shipped"):
        return skipped(SHIPPED_RESULT)
    return u4_is_as_assumed(top.ladder, top.universality)


def _is_upscaled_without_scaling(level: Level) -> bool:
    return level.upscaled and not level.universality.below_upper_critical_dimension


@check("relaxation of the longest waves", at=_is_upscaled_without_scaling)
def zero_mode_relaxed(level: Level) -> Outcome:
    """Without scaling, a level has enough sweeps to forget the level below."""
    tau = level.entry.get("zero_mode_time")
    if tau is None:
        return skipped("no pilot measured it")
    return fails_if(
        level.entry["sweeps"] < MIN_SWEEPS_IN_TAUS * tau,
        f"tau_int of m2 is {tau:.0f} sweeps, and in four dimensions a level needs "
        f"{MIN_SWEEPS_IN_TAUS} times that; raise cascade.sweeps, or use stage=sample",
    )


@check("independence of the start", at=lambda level: "hysteresis" in level.entry.get("chain", {}))
def is_not_metastable(level: Level) -> Outcome:
    """Chains that start in different phases end in the same one."""
    hysteresis = level.entry["chain"]["hysteresis"]
    return fails_if(
        hysteresis > MAX_HYSTERESIS_PULL,
        f"chains from different starts stay {hysteresis:.0f} sigma apart, as at a first-order "
        "transition, so these fields may be metastable; raise sample.burn_in and sample.thin, or "
        "lower L",
    )


def assumption_notes(top: Level) -> list[str]:
    """Return a note on what a cascade rests on, where that is not known to hold."""
    if not top.ladder:
        return []
    if not top.inherits_long_waves:
        return [
            "In four dimensions scaling has logarithmic corrections, so each level is swept until "
            "its longest waves have relaxed. stage=sample is exact, and usually faster there."
        ]
    class_is_established = is_standard_action(top.theory.couplings) and top.theory.symmetric
    if class_is_established or "U4" not in top.ladder:
        return []
    if "coarse_U4" in top.ladder:
        return [
            f"The coarser levels have the standard action, of the {top.universality.name} class. "
            f"The evidence that it matches is the critical U4 at L={top.ladder['L']}: "
            f"{with_error(top.ladder['U4'])}, against {top.ladder['coarse_U4']:.4f} at half that "
            "size. A crossover on larger lattices would go unseen."
        ]
    return [
        f"The doublings assume the exponents of the {top.universality.name} class. The evidence is "
        f"the critical U4 at L={top.ladder['L']}: {with_error(top.ladder['U4'])}, against "
        f"{top.universality.U4:.4f}. A crossover on larger lattices would go unseen."
    ]
