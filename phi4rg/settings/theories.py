"""The action that the settings state, and whether a stage can serve it."""

import math

from phi4rg.errors import UserError
from phi4rg.lattice.classical import check_bounded, is_modulated
from phi4rg.lattice.conventions import from_mass
from phi4rg.lattice.couplings import (
    COUPLINGS,
    POTENTIAL,
    STANDARD,
    differing_couplings,
    family_of,
    format_couplings,
)
from phi4rg.lattice.potentials import as_potential
from phi4rg.lattice.theory import Theory
from phi4rg.plugins import Code
from phi4rg.settings.request import Request
from phi4rg.settings.schema import MASS
from phi4rg.store.ladders import shipped_ladder


def check_critical(r: Request) -> None:
    """Refuse an action that plainly has no Ising critical point, where one is needed."""
    theory, direct = r.theory(0.1, h=0), "or stage=sample with a number for kappa"
    needs = f"for stage={r.settings.stage} or kappa=critical to use"
    if theory.free:
        raise UserError(
            f"lam=0 is the free field, which has no Ising critical point {needs}; "
            f"give lam above 0, {direct}"
        )
    if not theory.even:
        raise UserError(
            f"potential={r.potential} is not even in phi, so there is no symmetric critical point "
            f"{needs}; give a linear term as h, {direct}"
        )
    if is_modulated(theory):
        raise UserError(
            f"hop2={r['hop2']} favours stripes, which have no Ising critical point {needs}; "
            f"give hop2 above -0.25, {direct}"
        )


def _convert_mass(r: Request) -> None:
    s = r.settings
    if len(missing := [key for key in MASS if r[key] is None]) == len(MASS):
        return
    if s.mass2 is None or s.quartic is None or s.half is None:
        raise UserError(
            f"a mass convention needs mass2, quartic and half, and {' and '.join(missing)} is not "
            "given; half=true means (d chi)^2 / 2 + mass2 chi^2 / 2, and half=false no halves"
        )
    theory, scale = from_mass(s.mass2, s.quartic, s.dim, half=s.half)
    for name, value in theory.couplings.items():
        agrees = r[name] != "critical" and math.isclose(r[name], value, rel_tol=1e-6)
        if name in r.given and not agrees:
            raise UserError(
                f"{name}={r[name]} contradicts mass2 and quartic, which mean {name}={value:.7g} in "
                f"dim={s.dim}; give either kappa and lam, or mass2, quartic and half"
            )
    vars(s).update(theory.couplings)
    r.given = {*r.given, *STANDARD}
    r.notes.append(
        f"mass2={s.mass2} quartic={s.quartic} is kappa={theory.kappa:.7g} lam={theory.lam:.7g}. "
        f"Results, stored fields and any further couplings are those of phi = chi / {scale:.7g}."
    )


def _default_to_critical(r: Request) -> None:
    """The default kappa is critical for the default theory alone, and means nothing in another."""
    s = r.settings
    own_fields = s.input and s.stage != "cascade"
    if s.stage not in ("cascade", "tune", "train") or "kappa" in r.given or own_fields:
        return
    if differing_couplings(r.family, family_of(Theory())) or s.dim != 2:
        s.kappa = "critical"
        r.notes.append(
            f"No kappa was given, so this run is at kappa_cr of {format_couplings(r.family)}."
        )


def resolve_theory(r: Request) -> None:
    """Load the user's term, convert a mass convention, and find `kappa=critical` if it is known."""
    s = r.settings
    vars(s).update({name: float(r[name]) for name in COUPLINGS if r[name] != "critical"})
    if s.potential is not None:
        own = r.potential = as_potential(s.potential)
        r.code[POTENTIAL] = Code(own, own["name"], own["checksum"])
    _convert_mass(r)
    _default_to_critical(r)
    if s.kappa == "critical" and (ladder := shipped_ladder(r.family, s.dim)):
        s.kappa = ladder.kappa_critical
    # analyze and export may yet take couplings from their input, and sample nothing.
    if s.stage not in ("analyze", "export") or s.kappa == "critical":
        check_bounded(r.theory(0 if s.kappa == "critical" else s.kappa), s.dim)
    if s.kappa == "critical":
        check_critical(r)
