"""An action that is given as mass2, quartic and half, in place of kappa and lam."""

import math
from typing import Any

from phi4rg.errors import UserError
from phi4rg.lattice.conventions import at_fixed_quartic, critical_theory, from_mass
from phi4rg.lattice.couplings import STANDARD
from phi4rg.lattice.theory import Theory
from phi4rg.rg.running import standard_ladder
from phi4rg.settings.request import Request
from phi4rg.settings.schema import CRITICAL, MASS
from phi4rg.store.ladders import shipped_ladder, shipped_ladders
from phi4rg.store.trajectories import trajectory_for

# How closely a given kappa or lam must agree with a mass convention. Messages show seven digits.
_CONVERSION_TOLERANCE = 1e-6


def convert_mass_convention(request: Request) -> Request:
    """Set kappa and lam from `mass2`, `quartic` and `half`, if those are given."""
    settings = request.settings
    missing = [key for key in MASS if request[key] is None]
    if len(missing) == len(MASS):
        # An export takes the convention from the run that it reads.
        if settings.units == "mass" and settings.stage != "export":
            raise UserError(
                "units=mass is the normalization of a mass convention, and none is given; give "
                "the action as mass2, quartic and half"
            )
        return request
    if settings.mass2 is None or settings.quartic is None or settings.half is None:
        raise UserError(
            f"a mass convention needs mass2, quartic and half; add {' and '.join(missing)}. mass2 "
            "may be critical, half=true means (d Phi)^2 / 2 + mass2 Phi^2 / 2, and half=false no "
            "halves"
        )

    mass2 = settings.mass2
    if mass2 == CRITICAL and settings.critical.value is not None:
        mass2 = settings.critical.value
    couplings: dict[str, Any]
    if mass2 == CRITICAL:
        couplings = {"kappa": CRITICAL, "lam": _first_guess_at_critical(request).lam}
    else:
        theory, _ = from_mass(mass2, settings.quartic, settings.dim, half=settings.half)
        couplings = theory.couplings
    for name, converted in couplings.items():
        if name in request.given:
            _check_agrees_with_conversion(request, name, converted)
    request = request.with_settings(couplings).replace(given=request.given.union(STANDARD))
    return request if mass2 == CRITICAL else with_note_on_conversion(request)


def _first_guess_at_critical(request: Request) -> Theory:
    """Return the standard action's critical point at the run's quartic, as far as it is shipped."""
    settings = request.settings
    quartic, half = request["quartic"], request["half"]
    massless = at_fixed_quartic(1 / (2 * settings.dim), quartic, half=half)
    trajectory = trajectory_for(request.family, settings.dim)
    if quartic == 0:
        raise UserError(
            "mass2=critical needs a quartic above 0; with further couplings alone, give lam=0 "
            "kappa=critical"
        )
    if trajectory is None:
        for ladder in shipped_ladders(settings.dim):
            near_its_lam = at_fixed_quartic(ladder.kappa_critical, quartic, half=half)
            family = request.family | {"lam": near_its_lam.lam}
            if shipped_ladder(family, settings.dim):
                return near_its_lam
        return massless

    def kappa_critical_at(lam: float) -> float:
        within_range = min(max(lam, trajectory.lowest_lam), trajectory.highest_lam)
        return standard_ladder(trajectory, within_range).kappa_critical

    return critical_theory(kappa_critical_at, float(massless.lam), quartic, half=half)


def _check_agrees_with_conversion(request: Request, name: str, converted: float | str) -> None:
    value = request[name]
    if isinstance(converted, str) or value == CRITICAL:
        agrees = value == converted
    else:
        agrees = math.isclose(value, converted, rel_tol=_CONVERSION_TOLERANCE)
    if agrees:
        return
    if request.settings.mass2 == CRITICAL:
        meaning = "fix it"
    else:
        meaning = f"mean {name}={converted:.7g} in dim={request.settings.dim}"
    raise UserError(
        f"{name}={value} contradicts mass2 and quartic, which {meaning}; give either kappa and "
        "lam, or mass2, quartic and half. mass2=critical asks for the critical point"
    )


def with_note_on_conversion(request: Request) -> Request:
    """Tell the user which kappa and lam their action has, and which field each result is of."""
    settings = request.settings
    conversion = (
        f"mass2={settings.mass2} quartic={settings.quartic} is kappa={settings.kappa:.7g} "
        f"lam={request['lam']:.7g}, for the field phi = Phi / {request.field_scale:.7g}."
    )
    if settings.units == "mass":
        polarizing = "h" if settings.magnetization is None else "The fixed magnetization"
        return request.with_note(
            f"{conversion} {polarizing} and the streamed or exported fields are those of Phi. "
            "Observables, stored fields and any other couplings are those of phi."
        )
    return request.with_note(
        f"{conversion} Results, fields and any further couplings are those of phi; units=mass "
        "gives h and the streamed or exported fields for Phi."
    )
