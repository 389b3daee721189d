"""Opening the fields that a request names, and checking them against its lattice and action."""

import math
from collections.abc import Iterable

from phi4rg.errors import UserError
from phi4rg.lattice.conventions import to_mass
from phi4rg.lattice.couplings import (
    COMPONENTS,
    MAGNETIZATION,
    POTENTIAL,
    RUNNING,
    STANDARD,
    Couplings,
    differing_couplings,
    format_couplings,
)
from phi4rg.lattice.potentials import Potential
from phi4rg.lattice.theory import Theory
from phi4rg.settings.declare import plain_values
from phi4rg.settings.request import Request
from phi4rg.settings.schema import CRITICAL
from phi4rg.settings.validation import check_values
from phi4rg.store.ensembles import Ensemble, open_ensemble
from phi4rg.store.foreign.layouts import Extent

# The default L in each dimension, for every stage but the cascade.
SMALL_L = {2: 32, 3: 16, 4: 8}
# How far a file's coupling may be from the run's: about the rounding of one that is typed in.
_COUPLING_TOLERANCE = 1e-6
# h acts on the whole volume, so that even 1e-6 of it may be much. It is compared relatively.
_RELATIVE_TOLERANCE_OF_H = 1e-4
_RELATIVE_TOLERANCE_OF_QUARTIC = 1e-4


def take_input(request: Request) -> Request:
    """Open `input` as the fields of the run's own lattice. It fills in L, T and n."""
    settings = request.settings
    request = open_input(request, "input", size=settings.L, last_extent=settings.T)
    fields = request.inputs["input"]
    _check_stated_couplings(request, fields, RUNNING)
    request = request.with_settings({"L": fields.size, "T": settings.T or fields.shape[-1]})
    check_shape(request, fields)
    return with_count_of(request, fields)


def with_default_size_and_count(request: Request, default_n: int) -> Request:
    """Fill in L and n where neither the user nor an input has stated them."""
    settings = request.settings
    return request.with_settings(
        {"L": settings.L or SMALL_L[settings.dim], "n": settings.n or default_n}
    )


def with_count_of(request: Request, fields: Ensemble) -> Request:
    """Fill in n with all that an input holds, or refuse an n that is more than that."""
    n = request.settings.n or fields.n
    if n > fields.n:
        raise UserError(f"n={n} is more than {fields.path} holds; give n={fields.n} or less")
    return request.with_settings({"n": n})


def open_input(
    request: Request,
    key: str,
    *,
    size: int | None,
    last_extent: int | Extent | None,
    size_key: str = "L",
) -> Request:
    """Open the fields that a key names, and add them to `request.inputs`.

    analyze and export also take from their input the couplings that the user left out.

    Args:
        request: the request so far.
        key: `input`, `coarse.input` or `analyze.against`.
        size: the L that the fields must have, or None for any.
        last_extent: their T, as a number or as a function of their L; None if it is not known.
        size_key: what a message about the wrong size calls it.
    """
    settings = request.settings
    defines_theory = settings.stage in ("analyze", "export") and key == "input"
    dim = None if defines_theory and "dim" not in request.given else settings.dim
    components = None if defines_theory and COMPONENTS not in request.given else settings.components
    fields = open_ensemble(
        request[key],
        key=settings.input_key,
        dim=dim,
        size=size,
        size_key=size_key,
        T=last_extent,
        layout=settings.input_layout,
        header=settings.input_header,
        components=components,
    )
    request = request.with_input(key, fields)

    if defines_theory:
        request = with_critical_mass_of_input(request, fields.known, source=fields.path)
        request = adopt_theory(request, {**fields.known, "dim": fields.dim}, source=fields.path)
    # The fields of a comparison may come from another action, and so may the roots of a cascade.
    if key != "analyze.against" and settings.stage != "cascade":
        check_family_of_input(request, fields)
    if settings.stage in ("tune", "train"):
        check_magnetization(fields, None, fix="give fields with a free one")

    for note in fields.notes:
        request = request.with_note(note)
    if unstated := _unstated_couplings(request, key):
        request = request.with_note(_note_on_unstated_couplings(request, key, unstated))
    return request


def check_family_of_input(request: Request, fields: Ensemble) -> None:
    """Refuse an input that states another action than the run's, apart from kappa and h."""
    _check_stated_couplings(request, fields, [name for name in fields.known if name not in RUNNING])


def with_critical_mass_of_input(request: Request, stated: Couplings, source: object) -> Request:
    """Let an input that states kappa and lam stand for `mass2=critical`, if it has that quartic.

    Its own run has located the critical point, and another search would differ by its error.
    """
    settings = request.settings
    if not (settings.mass2 == settings.kappa == CRITICAL and stated.keys() >= set(STANDARD)):
        return request
    theory = Theory(stated["kappa"], stated["lam"])
    quartic = to_mass(theory, settings.dim, half=request["half"]).quartic
    if not math.isclose(quartic, request["quartic"], rel_tol=_RELATIVE_TOLERANCE_OF_QUARTIC):
        raise UserError(
            f"{source} was made with quartic={quartic:.7g}, not quartic={settings.quartic}; "
            "leave out mass2, quartic and half"
        )
    return request.with_settings(theory.couplings)


def adopt_theory(request: Request, stated: Couplings, source: object) -> Request:
    """Take from an input the couplings and the dimension that the user left out.

    Args:
        request: the request so far.
        stated: what the input says of its couplings and of `dim`.
        source: what a message calls the input.
    """
    adopted = {name: value for name, value in stated.items() if name not in request.given}
    potential_record = adopted.pop(POTENTIAL, None)
    if potential_record and not request.potential:
        request = request.replace(potential=Potential(potential_record))

    dim = adopted.get("dim", request.settings.dim)
    if dim != request.settings.dim and request.settings.half is not None:
        raise UserError(f"mass2 depends on the dimension of {source}; give dim={dim}")
    request = request.with_settings(adopted)
    check_values(plain_values(request.settings))
    return request


def _is_at_the_runs_kappa(request: Request, key: str) -> bool:
    """Whether `kappa` describes the fields of this key. It does not describe a coarser lattice."""
    return key == "input" and request.settings.stage != "cascade"


def _unstated_couplings(request: Request, key: str) -> list[str]:
    """Return those of kappa and lam that neither an input nor the user has stated for it."""
    stated_by_user = set(request.given)
    if not _is_at_the_runs_kappa(request, key):
        stated_by_user.discard("kappa")
    if key == "coarse.input" and request.settings.coarse.kappa is not None:
        stated_by_user.add("kappa")
    stated = stated_by_user.union(request.inputs[key].known)
    return [name for name in STANDARD if name not in stated]


def _note_on_unstated_couplings(request: Request, key: str, names: list[str]) -> str:
    """Say what is assumed in place of the couplings that an input does not state."""
    omission = f"{request.inputs[key].path} does not state {' or '.join(names)}"
    if request.settings.stage == "export":
        return f"{omission}, so the export does not either; give {'= and '.join(names)}= to add it."
    if key == "analyze.against":
        return f"{omission}, so it is assumed to have the action of the input."

    assumptions = []
    for name in names:
        if name == "kappa" and not _is_at_the_runs_kappa(request, key):
            assumptions.append("the matched kappa of its size")
        elif request.settings.matching.running:
            assumptions.append("its matched lam")
        else:
            assumptions.append(f"{name}={request[name]}")
    verb = "are" if len(names) > 1 else "is"
    return f"{omission}, so {' and '.join(assumptions)} {verb} assumed."


def _check_stated_couplings(request: Request, fields: Ensemble, names: Iterable[str]) -> None:
    """Refuse an input that states another value than the run's for any of these couplings."""
    for name in names:
        if request.settings.mass2 == request.settings.kappa == CRITICAL and name in ("lam", "h"):
            continue  # they are not known yet
        stated = fields.known.get(name)
        needed = (
            request.settings.components if name == COMPONENTS else request.couplings.get(name, 0)
        )
        if name == POTENTIAL:
            _check_potential(fields, {POTENTIAL: stated}, {POTENTIAL: needed})
        elif name == MAGNETIZATION:
            check_magnetization(fields, request.couplings.get(name), fix="leave that key out")
        elif stated is not None and needed != CRITICAL:
            fix = f"give {name}={stated:.7g}, or correct the file if it means something else by it"
            check_coupling(fields, name, needed, fix=fix)


def _check_potential(fields: Ensemble, stated: Couplings, needed: Couplings) -> None:
    if differing_couplings(stated, needed):
        raise UserError(
            f"{fields.path} was made with {format_couplings(stated)}, whose values are not those "
            f"of this run's {format_couplings(needed)}; give the potential that it was made with"
        )


def check_coupling(
    fields: Ensemble, name: str, needed: float, *, fix: str, uncertainty: float = 0
) -> None:
    """Refuse fields whose file states another value of a coupling than the run needs.

    Args:
        fields: the input. If it does not state this coupling, it passes.
        name: the coupling.
        needed: the value that the run needs for fields of this size.
        fix: the advice that ends the message.
        uncertainty: how far from `needed` the stated value may be, if more than rounding.
    """
    stated = fields.known.get(name, needed)
    rounding = _RELATIVE_TOLERANCE_OF_H * abs(needed) if name == "h" else _COUPLING_TOLERANCE
    if abs(stated - needed) > max(uncertainty, rounding):
        raise UserError(
            f"{fields.path} was made with {name}={stated:.7g}, but this run needs "
            f"{name}={needed:.7g} there; {fix}"
        )


def check_magnetization(fields: Ensemble, needed: float | None, *, fix: str) -> None:
    """Refuse fields whose file states another fixed magnetization. None stands for a free one."""
    stated = fields.known.get(MAGNETIZATION, needed)
    if stated is not None and needed is not None:
        check_coupling(fields, MAGNETIZATION, needed, fix=fix)
    elif stated != needed:
        there, here = (
            "a free magnetization" if value is None else f"magnetization={value:.7g}"
            for value in (stated, needed)
        )
        raise UserError(f"{fields.path} was made with {there}, but this run needs {here}; {fix}")


def check_shape(request: Request, fields: Ensemble) -> None:
    """Refuse fields whose T is not the one that the run has at their L."""
    needed = request.shape(fields.size)
    if fields.shape != needed:
        raise UserError(
            f"{fields.path} has fields of shape {fields.shape}, but this run needs {needed} "
            "there; correct T, or leave it out"
        )
