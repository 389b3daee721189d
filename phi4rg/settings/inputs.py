"""Opening the files and the code that a request names, and checking them against it."""

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import (
    POTENTIAL,
    RUNNING,
    STANDARD,
    Couplings,
    differing_couplings,
    format_couplings,
)
from phi4rg.lattice.ising import ISING
from phi4rg.lattice.potentials import Potential
from phi4rg.lattice.user_observables import UserMeasure
from phi4rg.plugins import load_code
from phi4rg.rg.kernel import Kernel, field_rescaling, multiplicities
from phi4rg.samplers import BUILT_IN
from phi4rg.samplers.sampler import Sampler, built_in_name
from phi4rg.settings.declare import dotted
from phi4rg.settings.request import Request
from phi4rg.settings.rules import check_values
from phi4rg.settings.rungs import check_coupling
from phi4rg.store.cards import ModelCard, read_card
from phi4rg.store.ensembles import Ensemble, open_ensemble
from phi4rg.store.foreign.layouts import Extent
from phi4rg.store.kernels import load_kernel

SMALL_L = {2: 32, 3: 16, 4: 8}  # the default L, except for a cascade
_UNIT_SUM = 0.005


def adopt(r: Request, theirs: Couplings, source: object) -> None:
    """Take from an input the couplings that the user left out."""
    left_out = {name: value for name, value in theirs.items() if name not in r.given}
    if (record := left_out.pop(POTENTIAL, None)) and not r.potential:
        r.potential = Potential(record)
    if "dim" in left_out and left_out["dim"] != r.settings.dim and r.settings.half is not None:
        raise UserError(f"mass2 depends on the dimension of {source}; give dim={left_out['dim']}")
    vars(r.settings).update(left_out)
    check_values(dotted(r.settings))


def open_input(
    r: Request, key: str, size: int | None, size_key: str = "L", T: int | Extent | None = None
) -> Ensemble:
    """Open an input. analyze and export take from it the couplings that the user left out."""
    s = r.settings
    adopts = s.stage in ("analyze", "export") and key == "input"
    dim = None if adopts and "dim" not in r.given else s.dim
    ensemble = open_ensemble(r[key], s.input_key, dim, size, size_key, T, s.input_layout)
    r.inputs[key] = ensemble
    if adopts:
        adopt(r, ensemble.known | {"dim": ensemble.dim}, ensemble.path)
    if key != "analyze.against":
        _check_stated(r, ensemble, *(name for name in ensemble.known if name not in RUNNING))
    r.notes += ensemble.notes + _assumed(r, key, ensemble)
    return ensemble


def _assumed(r: Request, key: str, ensemble: Ensemble) -> list[str]:
    """A note on the couplings that neither a file nor the user has stated for it."""
    s = r.settings
    own = key == "input" and s.stage != "cascade"
    told = {*r.given} if own else {*r.given} - {"kappa"}
    told |= {"kappa"} if key == "coarse.input" and s.coarse.kappa is not None else set()
    if not (names := [x for x in STANDARD if x not in ensemble.known and x not in told]):
        return []
    lacks = f"{ensemble.path} does not state {' or '.join(names)}"
    if s.stage == "export":
        return [f"{lacks}, so the export does not either; give {'= and '.join(names)}= to add it."]
    if key == "analyze.against":
        return [f"{lacks}, so it is assumed to have the action of the input."]
    values = [
        f"{x}={r[x]}" if own or x != "kappa" else "the matched kappa of its size" for x in names
    ]
    return [f"{lacks}, so {' and '.join(values)} {'are' if names[1:] else 'is'} assumed."]


def _check_stated(r: Request, ensemble: Ensemble, *names: str) -> None:
    for name in names:
        theirs, ours = ensemble.known.get(name), r.couplings.get(name, 0)
        if name == POTENTIAL and differing_couplings({name: theirs}, {name: ours}):
            made, asked = (format_couplings({name: x}) for x in (theirs, ours))
            raise UserError(
                f"{ensemble.path} was made with {made}, whose values are not those of this run's "
                f"{asked}; give the potential that it was made with"
            )
        if name != POTENTIAL and theirs is not None and ours != "critical":
            check_coupling(ensemble, name, ours, f"give {name}={theirs:.7g}")


def check_shape(r: Request, ensemble: Ensemble) -> None:
    """Refuse fields whose T is not that of their level."""
    if ensemble.shape != (needed := r.shape(ensemble.size)):
        raise UserError(
            f"{ensemble.path} has fields of shape {ensemble.shape}, but this run needs {needed} "
            "there; correct T, or leave it out"
        )


def take_n(r: Request, ensemble: Ensemble) -> None:
    """Fill in `n` from an input, which must hold that many."""
    n = r.settings.n = r.settings.n or ensemble.n
    if n > ensemble.n:
        raise UserError(f"n={n} is more than {ensemble.path} holds; give n={ensemble.n} or less")


def take_input(r: Request) -> None:
    """Open `input` as the fields of size `L`."""
    s = r.settings
    ensemble = open_input(r, "input", s.L, T=s.T)
    _check_stated(r, ensemble, *RUNNING)
    s.L, s.T = ensemble.size, s.T or ensemble.shape[-1]
    check_shape(r, ensemble)
    take_n(r, ensemble)


def take_sampler(r: Request, key: str, choice: object, size: int) -> object:
    """The setting's value, once a user's own sampler is loaded and known to run at this size."""
    if (name := built_in_name(choice) or choice) in tuple(BUILT_IN):
        return name
    code, theory = load_code(key, choice), r.theory(0.1)
    sampler = Sampler(code.name, factory=code.function)
    r.code[key] = code.with_checksum_of(sampler.program(theory, r.shape(size)))
    return choice


def take_measure(r: Request) -> None:
    """Load the user's observables, and see that they can be measured at every level."""
    s, runs = r.settings, r.runs.get("input", [])
    if not (r.samples or s.stage == "analyze"):
        r.notes.append(f"stage={s.stage} does not use measure; stage=analyze does.")
        s.measure = None
        return
    shapes = [run.shape(size) for run in runs for size in run.levels if run.has_fields(size)]
    if runs and not (r.has_code and all(any(map(run.has_fields, run.levels)) for run in runs)):
        fix = "give measure= to the run itself, or use store=last"
        fault = f"has no stored fields; {fix}" if r.has_code else "needs its potential=; give it"
        raise UserError(f"measure= is for fields, and a run in input={s.input} {fault}")
    shapes = shapes or list(map(r.shape, r.sizes))
    r.measure = UserMeasure(code := load_code("measure", s.measure))
    for shape in shapes:
        r.measure.names(shape)
    r.code["measure"] = code.with_checksum_of(r.measure.behaviour(shapes[0]))


def _lacks_rescaling(kernel: Kernel, name: str) -> list[str]:
    sites = multiplicities(kernel.dim, kernel.radius)  # `kernel.total` would start JAX
    if abs(np.dot(kernel.coefficients, sites) - 1) > _UNIT_SUM:
        return []
    factor = field_rescaling(kernel.dim, ISING[kernel.dim].eta)
    return [
        f"kernel={name} sums to 1, so it lacks the factor 2^((dim - 2 + eta) / 2) that a fixed "
        f"point needs. It is used as it is; multiply it by {factor:.7g} for the Ising eta."
    ]


def take_kernel_and_model(r: Request) -> None:
    """Read `kernel` and `model`, which must suit each other and the run."""
    s = r.settings
    if s.kernel:
        r.kernel = load_kernel(s.kernel)
        r.notes += _lacks_rescaling(r.kernel, s.kernel)
    if s.model and s.stage != "tune":
        r.card = read_card(s.model)
    for key, kernel in (("kernel", r.kernel), ("model", r.card and r.card.kernel)):
        if kernel and kernel.dim != s.dim:
            raise UserError(
                f"{key}={r[key]} is for dim={kernel.dim}, not dim={s.dim}; "
                f"give {key}=auto, or dim={kernel.dim}"
            )
    if r.card and not has_kernel(r.card, r):
        raise UserError(
            f"kernel={s.kernel} is not the kernel that model={s.model} was trained with; "
            "a model carries its own, so give kernel=auto"
        )


def has_kernel(card: ModelCard, r: Request) -> bool:
    """Whether this model has the kernel that was asked for, if one was."""
    return r.kernel is None or np.array_equal(card.kernel.coefficients, r.kernel.coefficients)
