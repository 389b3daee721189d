"""Whether the systematic errors leave a run useful. One rule decides that for every cause."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from phi4rg.analysis.checks.base import PASSED, Level, Outcome, check, failed, skipped
from phi4rg.analysis.numbers import percent, with_error
from phi4rg.analysis.systematics import MIN_CASCADES
from phi4rg.rg import SHIPPED_STATISTICS
from phi4rg.rg.accuracy import ERRORS_OF_DOUBT

# The rule: an error gives a warning once it is both this many times the statistical error, and
# this fraction of the value.
MAX_SYSTEMATIC_OVER_STATISTICAL = 2
MAX_HARMLESS_RELATIVE_ERROR = 0.01
# It is applied to these observables, and to every octave of the spectra.
JUDGED_OBSERVABLES = ("chi", "U4", "xi_over_L", "phi2", "specific_heat")

MORE_MATCHING = (
    f"raise matching.n (to above {SHIPPED_STATISTICS} for a shipped theory), with another out"
)
_CAUSE_AND_FIX = {
    "ladder": f"the error of the roots' kappa; {MORE_MATCHING}, or raise cascade.root_L",
    "root_size": "the small size of the roots; raise cascade.root_L",
    "drift": "the doublings; raise cascade.sweeps, or use a calibrated model",
}
_OR_ASK_FOR_CRITICAL = (
    ". If you want the critical point itself, give kappa=critical or mass2=critical"
)


def better_kappa_cr(minutes: int | None) -> str:
    """Say how to get a more precise critical point, given the `critical.minutes` that L needs."""
    if minutes is None:
        return "give a more precise critical.value with its critical.error"
    return (
        f"critical.minutes={minutes}, with another out, would bring its effect on chi to "
        f"{MAX_HARMLESS_RELATIVE_ERROR:.0%}, or give a known critical.value with its critical.error"
    )


def _better_kappa_cr_for(level: Level) -> str:
    return better_kappa_cr(level.levels[-1].entry.get("critical_minutes"))


def is_too_large(relative_error: float, relative_statistical_error: float) -> bool:
    """Apply the rule to an error and to the statistical error, both relative to the value."""
    outweighs = relative_error > MAX_SYSTEMATIC_OVER_STATISTICAL * relative_statistical_error
    return outweighs and relative_error > MAX_HARMLESS_RELATIVE_ERROR


class _Judged(NamedTuple):
    """An observable's name, with a systematic and its statistical error relative to its value."""

    name: str
    error: float
    statistical_error: float


def _judged(level: Level, errors: Mapping[str, float]) -> list[_Judged]:
    """Return the observables that the rule applies to, each with its entry in `errors`."""
    spectra = level.entry.get("spectra", {})
    estimates: Any = level.entry["observables"] | spectra
    judged = []
    for name in (*JUDGED_OBSERVABLES, *spectra):
        if name in errors and (value := abs(estimates[name]["value"] or 0)):
            judged.append(_Judged(name, errors[name] / value, estimates[name]["error"] / value))
    return judged


def _first_too_large(level: Level, errors: Mapping[str, float]) -> _Judged | None:
    judged = _judged(level, errors)
    return next((x for x in judged if is_too_large(x.error, x.statistical_error)), None)


def _certain_error(parts: Mapping[str, float]) -> float:
    """Return a systematic error without what may only be noise in the measured accuracy."""
    measured = math.hypot(parts["drift"], parts["root_size"])
    beyond_doubt = max(0, measured - ERRORS_OF_DOUBT * parts["unseen"])
    return math.hypot(parts["kappa_critical"], parts["ladder"], beyond_doubt)


def _cause_and_fix(level: Level, parts: Mapping[str, float]) -> str:
    """Name the largest part of a systematic error, and what would reduce it."""
    cause = max(("kappa_critical", *_CAUSE_AND_FIX), key=lambda cause: parts[cause])
    if cause != "kappa_critical":
        return _CAUSE_AND_FIX[cause]
    text = f"the error of kappa_cr, which grows with L; {_better_kappa_cr_for(level)}"
    return text if "kappa_cr_effect" in level.entry else text + _OR_ASK_FOR_CRITICAL


def _is_largest_with_errors(level: Level) -> bool:
    """Whether this is the largest level that has systematic errors or, if none has, the top."""
    if not level.inherits_long_waves:
        return False
    candidates = [x for x in level.levels if "systematics" in x.entry]
    return level is candidates[-1] if candidates else level.is_top


@check("size of the systematic errors", at=_is_largest_with_errors)
def systematic_errors_are_small(level: Level) -> Outcome:
    """No systematic error is both sizeable and far above the statistical one."""
    systematics = level.entry.get("systematics")
    if not systematics:
        return skipped(f"it needs {MIN_CASCADES} rethermalized cascades")
    certain_errors = {name: _certain_error(parts) for name, parts in systematics.items()}
    observable = _first_too_large(level, certain_errors)
    if observable is None:
        return PASSED
    return failed(
        f"{observable.name} has a systematic error of {percent(observable.error)} or more, far "
        f"above its statistical error of {percent(observable.statistical_error)}. Most of it comes "
        f"from {_cause_and_fix(level, systematics[observable.name])}"
    )


def _is_critical_sample(level: Level) -> bool:
    """Whether this last level is meant to be critical, and is exact at the kappa that it has."""
    is_last = level is level.levels[-1]
    return is_last and "kappa_cr_effect" in level.entry and "systematics" not in level.entry


def _effect_of_kappa_cr(level: Level) -> float:
    """Return the relative change of the `longest_wave` when kappa moves by its error."""
    value = level.entry["observables"][level.longest_wave]["value"] or math.inf
    return level.entry["kappa_cr_effect"].get(level.longest_wave, 0) / value


def _distance_from_critical(level: Level) -> str:
    """Say how far from critical the error of kappa_cr may leave an exactly sampled lattice."""
    shift = percent(_effect_of_kappa_cr(level))
    text = f"the error of kappa_cr may leave {level.longest_wave} {shift} from its critical value"
    if not level.has_universal_invariants:
        return text
    return (
        f"{text}. xi/L is {with_error(level.entry['observables']['xi_over_L'])}, where a critical "
        f"{level.universality.name} lattice has {level.universality.xi_over_L:.3f}"
    )


@check("distance from the critical point", at=_is_critical_sample)
def kappa_cr_is_precise_enough(level: Level) -> Outcome:
    """A lattice that is sampled at kappa_cr is as critical as its statistics can tell."""
    if _first_too_large(level, level.entry["kappa_cr_effect"]) is None:
        return PASSED
    return failed(
        f"these fields are exact at their kappa, but {_distance_from_critical(level)}; "
        f"{_better_kappa_cr_for(level)}"
    )


def _cost_of_better_kappa_cr(minutes: int) -> str:
    return (
        f"critical.minutes={minutes} would locate the critical point well enough for "
        f"{MAX_HARMLESS_RELATIVE_ERROR:.0%} in chi."
    )


def _note_on_kappa_cr(top: Level) -> str | None:
    """Say what the error of kappa_cr means for this run, and what a smaller one would cost."""
    effects = top.entry.get("kappa_cr_effect")
    minutes = top.entry.get("critical_minutes")
    cost = f" {_cost_of_better_kappa_cr(minutes)}" if minutes else ""
    if not effects:
        parts = top.entry.get("systematics", {}).get("chi")
        is_warned = parts and _first_too_large(top, {"chi": _certain_error(parts)})
        return cost.strip() if parts and not is_warned else None
    if _is_critical_sample(top):
        was_warned = _first_too_large(top, effects)
        return None if was_warned else f"At L={top.size} {_distance_from_critical(top)}.{cost}"
    shift = _effect_of_kappa_cr(top)
    if shift < MAX_HARMLESS_RELATIVE_ERROR:
        return None
    return (
        "These fields are as critical as their roots. The printed critical point is only their "
        f"label: exact fields at that very number could differ by {percent(shift)} in "
        f"{top.longest_wave}. That error belongs to the label, and not to this ensemble.{cost}"
    )


def _note_on_resolution(top: Level) -> str | None:
    """Say so if a finer measurement of the model's accuracy would shrink an error that matters."""
    systematics = top.entry.get("systematics")
    if not (systematics and top.accuracy):
        return None
    # Elsewhere another part is larger, and would stay.
    unseen = {
        name: parts["unseen"]
        for name, parts in systematics.items()
        if parts["unseen"] == max(parts.values())
    }
    judged = [x for x in _judged(top, unseen) if x.error > x.statistical_error]
    observable = next((x for x in judged if x.error > MAX_HARMLESS_RELATIVE_ERROR), None)
    if observable is None:
        return None
    return (
        f"The systematic error of {observable.name}, {percent(observable.error)}, is mostly the "
        "resolution with which the model was measured. "
        f"accuracy.n={4 * top.accuracy.n} would halve that."
    )


def _note_on_dominant_error(top: Level) -> str | None:
    """Say so if the longest wave has so large a systematic error that more fields cannot help."""
    power = top.entry["observables"][top.longest_wave]
    if not (power["error"] and (power.get("systematic") or 0) > power["error"]):
        return None
    return (
        f"At L={top.size} the systematic error of {top.longest_wave} exceeds the statistical one: "
        "a larger n would gain little."
    )


def notes_on_errors(top: Level) -> list[str]:
    """Return the notes on the systematic errors of a run's last level."""
    notes = (_note_on_kappa_cr(top), _note_on_resolution(top) or _note_on_dominant_error(top))
    return [note for note in notes if note]
