"""The ladder that a run uses, around the best critical point that it can have, and its actions."""

import dataclasses
import math
from typing import Any

from phi4rg.errors import UserError
from phi4rg.lattice.conventions import at_fixed_quartic, critical_theory, from_mass, to_mass
from phi4rg.lattice.couplings import same_value
from phi4rg.lattice.random_numbers import key_of_seed
from phi4rg.lattice.theory import Action, Theory
from phi4rg.records import Estimate
from phi4rg.rg.ladder import Ladder, Rung
from phi4rg.rg.running import standard_ladder
from phi4rg.settings.mass_conventions import with_note_on_conversion
from phi4rg.settings.models import check_model_suits_theory
from phi4rg.settings.request import Request
from phi4rg.settings.schema import CRITICAL
from phi4rg.store.documents import reporting_bad_entries
from phi4rg.store.ladders import ladder_from_json, ladder_to_json, shipped_ladder
from phi4rg.store.trajectories import covering_trajectory
from phi4rg.tuning.cache_entries import cache_entry, cached_document
from phi4rg.tuning.cached_ladder import ladder_from_package, matched_ladder
from phi4rg.tuning.context import Context
from phi4rg.tuning.refinement import minutes_needed, refined, sensitive_size
from phi4rg.tuning.scan import Scan

_AUTO_MINUTES = 2
# A given critical point that lies this many combined errors from ours is most likely a mistake.
_LARGEST_PULL_OF_KNOWN_VALUE = 5
_SMALL_KAPPA_STEP = 1e-6  # of a finite difference
_MASS_DIGITS = 8


# The critical line near a ladder's lam.


def _critical_kappa_at(ladder: Ladder, lam: float) -> Rung:
    """Return kappa_cr at another lam, by following the critical line from the ladder's."""
    trajectory = covering_trajectory(ladder.family, ladder.dim)
    if trajectory and trajectory.covers({"lam": lam}):
        there, here = (standard_ladder(trajectory, x).kappa_critical for x in (lam, ladder.lam))
        return ladder.critical._replace(kappa=ladder.kappa_critical + (there - here))
    if ladder.slopes:
        return ladder.moved_to(lam).critical
    # kappa_cr changes by a smaller fraction than lam does.
    unknown_change = ladder.kappa_critical * (lam / ladder.lam - 1)
    return ladder.critical._replace(error=math.hypot(ladder.critical.error, unknown_change))


def _at_the_runs_quartic(request: Request, ladder: Ladder, offset: float = 0) -> Theory:
    """Return the critical theory with the run's quartic, if every kappa_cr had this offset."""

    def kappa_critical_at(lam: float) -> float:
        return _critical_kappa_at(ladder, lam).kappa + offset

    return critical_theory(kappa_critical_at, ladder.lam, request["quartic"], half=request["half"])


def _with_rounded_mass(request: Request, theory: Theory) -> Theory:
    """Round mass2, so that the number in a report is short and gives the same action again."""
    dim, half = request.settings.dim, request["half"]
    mass2 = float(f"{to_mass(theory, dim, half=half).mass2:.{_MASS_DIGITS}g}")
    return from_mass(mass2, request["quartic"], dim, half=half)[0]


def _known_critical_theory(request: Request) -> tuple[Theory, float]:
    """Return the theory that `critical.value` states, and the error of its kappa."""
    settings = request.settings
    value, error = request["critical.value"], request["critical.error"]
    if settings.half is None:
        return Theory(value, request["lam"]), error
    theory, shifted = (
        from_mass(mass2, request["quartic"], settings.dim, half=settings.half)[0]
        for mass2 in (value, value + error)
    )
    return theory, abs(float(shifted.kappa - theory.kappa))


def _known_critical_kappa(request: Request, ladder: Ladder) -> Rung:
    """Return kappa_cr at the ladder's lam, given `critical.value`, which may have another."""
    known, error = _known_critical_theory(request)
    ours = _critical_kappa_at(ladder, float(known.lam))
    error_of_the_line = math.sqrt(max(0, ours.error**2 - ladder.critical.error**2))
    kappa = float(known.kappa) + (ladder.kappa_critical - ours.kappa)
    return Rung(kappa, math.hypot(error, error_of_the_line))


# The ladder.


def _has_to_locate_critical_mass(request: Request) -> bool:
    """Whether the run has `mass2=critical`, and its kappa is not a number yet."""
    return request.settings.mass2 == CRITICAL and request.settings.kappa == CRITICAL


def _with_rough_critical_lam(context: Context) -> Request:
    """Improve the first guess at lam for `mass2=critical`, unless the package has given it."""
    request = context.request
    settings = request.settings
    has_vector_ladder = settings.components > 1 and shipped_ladder(request.family, settings.dim)
    if has_vector_ladder or covering_trajectory(request.family, settings.dim):
        return request

    def lam_at(kappa: float) -> float:
        return float(at_fixed_quartic(kappa, request["quartic"], half=request["half"]).lam)

    def measure() -> dict[str, Any]:
        context.say(f"Searching for the critical mass2 at quartic={settings.quartic}, once.")
        scan = Scan(key_of_seed(0), request.theory(kappa=0).unpolarized(), settings.dim, n=1)
        kappa, _ = scan.bisect(lam_at)
        return {"lam": lam_at(kappa)}

    depends_on = request.passed_on("quartic", "half")
    path = cache_entry(request, "critical", depends_on) / "search.json"
    document = cached_document(request, path, "the critical point", measure)
    with reporting_bad_entries(path, "a search for the critical point"):
        return request.with_settings({"lam": float(document["lam"])})


def _minutes(request: Request) -> float:
    """Return the budget for refining kappa_cr, with `auto` filled in."""
    settings = request.settings
    if settings.critical.minutes is not None:
        return settings.critical.minutes
    if not request.samples or ladder_from_package(request):
        return 0
    if settings.stage == "sample":  # at a stated kappa it does not use kappa_cr
        return _AUTO_MINUTES if request.asks_for_critical else 0
    # A cascade at the critical point is as critical as its roots, whatever its kappa is called.
    return 0 if request.asks_for_critical else _AUTO_MINUTES


def _with_finite_sizes(ladder: Ladder) -> Ladder:
    """Give the shipped ladder of the fixed point what the trajectory knows of its lattices."""
    trajectory = covering_trajectory(ladder.family, ladder.dim)
    if ladder.slopes or trajectory is None:
        return ladder
    on_trajectory = standard_ladder(trajectory, trajectory.fixed_point.lam)
    if not same_value(ladder.lam, on_trajectory.lam):
        return ladder
    return dataclasses.replace(
        ladder, finite_sizes=on_trajectory.finite_sizes, slopes=on_trajectory.slopes
    )


def _best_ladder(context: Context) -> Ladder:
    request = context.request
    settings = request.settings
    seeks_critical_mass = _has_to_locate_critical_mass(request)
    if seeks_critical_mass:
        request = _with_rough_critical_lam(context)
    ladder = _with_finite_sizes(matched_ladder(context, request))

    if settings.critical.value is None:
        kappa = None if request.asks_for_critical else settings.kappa
        ladder = refined(context, request, ladder, kappa, _minutes(request))
    if seeks_critical_mass:
        theory = _with_rounded_mass(request, _at_the_runs_quartic(request, ladder))
        ladder = ladder.moved_to(float(theory.lam))
        return ladder.with_critical(ladder.critical._replace(kappa=float(theory.kappa)))
    if not same_value(ladder.lam, request["lam"]):
        ladder = ladder.moved_to(request["lam"])
    if settings.critical.value is not None:
        ladder = ladder.with_critical(_known_critical_kappa(request, ladder))
    return ladder


def ladder(context: Context) -> Ladder:
    """Return the ladder of the run's theory: a shipped one, or one that is measured and cached."""
    entries = context.decide("ladder", lambda: ladder_to_json(_best_ladder(context)))
    return ladder_from_json(entries, context.request.out)


def _doubt_of_known_value(context: Context) -> str | None:
    """Return a warning if `critical.value` disagrees with what the run knows without extra work."""
    request = context.request
    has_ladder = request.settings.stage == "cascade"
    matched = ladder(context) if has_ladder else ladder_from_package(request)
    if matched is None:
        return None
    ours = matched.measured
    known = _known_critical_kappa(request, matched.with_critical(ours))
    pull = abs(known.kappa - ours.kappa) / math.hypot(known.error, ours.error)
    if pull < _LARGEST_PULL_OF_KNOWN_VALUE:
        return None
    return (
        f"critical.value={request['critical.value']} lies {pull:.0f} errors from the critical "
        "point that the matching finds; check its convention and its couplings, or leave it out"
    )


def settle_theory(context: Context) -> None:
    """Locate `mass2=critical`, and test a given critical point. Every stage starts with this."""
    settings = context.settings
    if _has_to_locate_critical_mass(context.request):
        located = ladder(context)
        couplings = {"kappa": located.kappa_critical, "lam": located.lam}
        context.settle(with_note_on_conversion(context.request.with_settings(couplings)))
        if settings.stage == "cascade" and context.request.card:
            check_model_suits_theory(context.request)
    if settings.critical.value is not None and (doubt := _doubt_of_known_value(context)):
        context.settle(context.request.with_warning(doubt))


# What follows from it.


def running_ladder_of(context: Context) -> Ladder | None:
    """Return the run's ladder if it is a running one. A fixed one is not measured just to tell."""
    if not context.settings.matching.running:
        return None
    matched = ladder(context)
    return matched if matched.blocking else None


def top_theory(context: Context) -> Action:
    """Return the action of the last level, with `kappa=critical` as a number."""
    kappa = context.settings.kappa
    return context.request.theory(ladder(context).kappa_critical if kappa == CRITICAL else kappa)


def critical_point_asked_for(context: Context) -> Rung | None:
    """Return kappa_cr with its error, if the run is meant to lie at the critical point.

    That is so with `kappa=critical` or `mass2=critical`, and with the very value that
    `critical.value` gives or that the package ships for a theory of its own.
    """
    request = context.request
    kappa = context.settings.kappa
    if context.settings.critical.value is not None:
        known, error = _known_critical_theory(request)
        return Rung(kappa, error) if same_value(kappa, float(known.kappa)) else None
    if request.asks_for_critical:
        return ladder(context).critical
    shipped = shipped_ladder(request.family, context.settings.dim)
    if not (shipped and same_value(kappa, shipped.kappa_critical)):
        return None
    # A cascade's ladder may have been measured anew, with another kappa_cr.
    critical = (ladder(context) if context.settings.stage == "cascade" else shipped).critical
    return critical if same_value(kappa, critical.kappa) else None


def critical_mass(context: Context) -> Estimate:
    """Return the critical mass2 at the quartic coupling of a run in a mass convention."""
    request = context.request
    settings = request.settings
    if settings.critical.value is not None:
        return Estimate(value=settings.critical.value, error=settings.critical.error)
    located = ladder(context)
    theory = _at_the_runs_quartic(request, located)
    shifted = _at_the_runs_quartic(request, located, offset=_SMALL_KAPPA_STEP)
    mass2, shifted_mass2 = (
        to_mass(x, settings.dim, half=request["half"]).mass2 for x in (theory, shifted)
    )
    kappa_error = _critical_kappa_at(located, float(theory.lam)).error
    return Estimate(value=mass2, error=abs(shifted_mass2 - mass2) / _SMALL_KAPPA_STEP * kappa_error)


def critical_entry(context: Context) -> Estimate:
    """Return the critical point as mass2 or as kappa, whichever the run's theory is given in."""
    if context.settings.half is not None:
        return critical_mass(context)
    critical = ladder(context).critical
    return Estimate(value=critical.kappa, error=critical.error)


def critical_minutes(context: Context) -> int | None:
    """Return the `critical.minutes` that the run's last level needs, if kappa_cr is too rough."""
    request = context.request
    has_ladder = request.settings.stage == "cascade" or request.asks_for_critical
    if context.settings.critical.value is not None or not (
        has_ladder or ladder_from_package(request)
    ):
        return None
    located = ladder(context)
    if located.slopes is None or not located.universality.below_upper_critical_dimension:
        return None
    kappa = float(top_theory(context).kappa)
    return minutes_needed(located, sensitive_size(located, kappa, context.settings.L))


def coarse_theory(context: Context) -> Action:
    """Return the action at `coarse.kappa`, which by default is the one that halves xi."""
    request = context.request
    h = request.couplings.get("h", 0.0)
    if context.settings.coarse.kappa is not None:
        coarse_h = request.universality.magnetic_eigenvalue * h
        return request.theory(context.settings.coarse.kappa, h=coarse_h)
    theory = top_theory(context)
    matched = ladder(context)
    rungs = matched.rungs(float(theory.kappa), 1)
    if len(rungs) < 2:
        raise UserError(
            f"kappa={theory.kappa} is too far from kappa_cr={matched.kappa_critical} for a "
            "coarse coupling to be matched; give kappa=critical, or a coarse.kappa of your own"
        )
    return matched.coarser_theory(theory, rungs[1].kappa, matched.magnetic_eigenvalue * h)
