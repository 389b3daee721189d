"""Opening the files and the code that a request names, and checking them against it."""

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import family
from phi4rg.plugins import load_code
from phi4rg.samplers import BUILT_IN
from phi4rg.samplers.sampler import Sampler, built_in_name
from phi4rg.settings.request import Request
from phi4rg.settings.rules import check_values
from phi4rg.settings.rungs import check_coupling
from phi4rg.store.cards import ModelCard, read_card
from phi4rg.store.ensembles import Ensemble, open_ensemble
from phi4rg.store.kernels import load_kernel

SMALL_L = {2: 32, 3: 16}  # the default L, except for a cascade


def open_input(r: Request, key: str, size: int | None, size_key: str = "L") -> Ensemble:
    """Open an input. analyze and export take from it the couplings that the user left out."""
    s = r.settings
    adopt = s.stage in ("analyze", "export") and key == "input"
    dim = None if adopt and "dim" not in r.given else s.dim
    ensemble = r.inputs[key] = open_ensemble(r[key], s.input_key, dim, size, size_key)
    if adopt:
        theirs = ensemble.couplings | {"dim": ensemble.dim}
        vars(s).update({name: value for name, value in theirs.items() if name not in r.given})
        check_values(r.values)
    if key != "analyze.against":
        for name in family(ensemble.couplings):
            _check_stated(r, ensemble, name)
    return ensemble


def _check_stated(r: Request, ensemble: Ensemble, name: str) -> None:
    if name in ensemble.couplings and r[name] != "critical":
        check_coupling(ensemble, name, r[name], f"give {name}={ensemble.couplings[name]:.7g}")


def take_n(r: Request, ensemble: Ensemble) -> None:
    """Fill in `n` from an input, which must hold that many."""
    n = r.settings.n = r.settings.n or ensemble.n
    if n > ensemble.n:
        raise UserError(f"n={n} is more than {ensemble.path} holds; give n={ensemble.n} or less")


def take_input(r: Request) -> None:
    """Open `input` as the fields of size `L`."""
    ensemble = open_input(r, "input", r.settings.L)
    _check_stated(r, ensemble, "kappa")
    r.settings.L = ensemble.size
    take_n(r, ensemble)


def take_sampler(r: Request, key: str, choice: object, size: int) -> object:
    """The setting's value, once a user's own sampler is loaded and known to run at this size."""
    if (name := built_in_name(choice) or choice) in tuple(BUILT_IN):
        return name
    code, theory = load_code(key, choice), r.theory(0.1)
    sampler = Sampler(code.name, factory=code.function)
    r.code[key] = code.with_checksum_of(sampler.program(theory, r.shape(size)))
    return choice


def take_kernel_and_model(r: Request) -> None:
    """Read `kernel` and `model`, which must suit each other and the run."""
    s = r.settings
    if s.kernel:
        r.kernel = load_kernel(s.kernel)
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


def check_interacting(r: Request) -> None:
    """Refuse the free field where a critical point is needed."""
    if r.theory(0).free:
        raise UserError(
            "lam=0 is the free field, which has no Ising critical point for "
            f"stage={r.settings.stage} or kappa=critical to use; give lam above 0, or stage=sample "
            "with a number for kappa"
        )
