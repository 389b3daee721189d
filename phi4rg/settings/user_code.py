"""Loading a user's own sampler and observables, and trying them before the run starts."""

from typing import Any

from phi4rg.errors import UserError
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.fixed_magnetization import CHEMICAL_POTENTIAL
from phi4rg.lattice.user_observables import UserMeasure
from phi4rg.plugins import load_code
from phi4rg.samplers import BUILT_IN
from phi4rg.samplers.sampler import Sampler, built_in_name
from phi4rg.settings.request import Request
from phi4rg.settings.theories import ANY_KAPPA


def with_sampler(request: Request, key: str, choice: Any, size: int) -> Request:
    """Set a key to a sampler. A user's own is loaded, and refused if it cannot run.

    Args:
        request: the request so far.
        key: `sampler` or `cascade.root_sampler`.
        choice: the name of a built-in sampler, SOURCE:NAME, or a function.
        size: L of a lattice that it will update.
    """
    name = built_in_name(choice) or choice
    if isinstance(name, str) and name in BUILT_IN:
        return request.with_settings({key: name})
    code = load_code(key, choice)
    sampler = Sampler(code.name, factory=code.function)
    program = sampler.program(request.theory(ANY_KAPPA), request.shape(size))
    return request.with_settings({key: choice}).with_code(key, code.with_checksum_of(program))


def load_measure(request: Request) -> Request:
    """Load the user's observables, if any, and see that they can be measured at every level."""
    settings = request.settings
    if settings.measure is None:
        return request
    if settings.stage not in ("sample", "cascade", "analyze"):
        request = request.with_note(
            f"stage={settings.stage} does not use measure; stage=analyze does."
        )
        return request.with_settings({"measure": None})

    shapes = _shapes_to_measure(request)
    code = load_code("measure", settings.measure)
    measure = UserMeasure(code, request.field)
    for shape in shapes:
        names = measure.names(shape)  # refuses a function that fails on a field of this shape
        if settings.magnetization is not None and CHEMICAL_POTENTIAL in names:
            raise UserError(
                f"measure={code.name} returns {CHEMICAL_POTENTIAL}, which phi4rg measures itself "
                "at a fixed magnetization; rename it"
            )
    code = code.with_checksum_of(measure.behaviour(shapes[0]))
    return request.replace(measure=measure).with_code("measure", code)


def _shapes_to_measure(request: Request) -> list[Shape]:
    """Return the shape of each level whose fields the user's observables will be measured on."""
    if "input" not in request.runs:
        return [request.shape(size) for size in request.sizes]

    problem = f"measure= is for fields, and a run in input={request.settings.input}"
    if not request.has_code:
        raise UserError(f"{problem} needs its potential=; give it")
    shapes = []
    for run in request.runs["input"]:
        stored = [run.shape(size) for size in run.levels if run.has_fields(size)]
        if not stored:
            raise UserError(
                f"{problem} has no stored fields; give measure= to the run itself, or use "
                "store=last"
            )
        shapes += stored
    return shapes
