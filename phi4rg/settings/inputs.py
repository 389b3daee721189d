"""Opening the files that a request names, and checking them against it."""

import numpy as np

from phi4rg.errors import UserError
from phi4rg.settings.request import Request
from phi4rg.settings.rules import check_values
from phi4rg.settings.rungs import check_coupling
from phi4rg.store.cards import ModelCard, read_card
from phi4rg.store.ensembles import Ensemble, open_ensemble
from phi4rg.store.kernels import load_kernel

SMALL_L = {2: 32, 3: 16}  # the default L, except for a cascade


def open_input(r: Request, key: str, size: int | None, size_key: str = "L") -> Ensemble:
    """Open an input. analyze and export take from it the couplings that the user left out."""
    adopt = r["stage"] in ("analyze", "export") and key == "input"
    dim = None if adopt and "dim" not in r.given else r["dim"]
    ensemble = r.inputs[key] = open_ensemble(r[key], r["input_key"], dim, size, size_key)
    if adopt:
        stated = ensemble.couplings | {"dim": ensemble.dim}
        r.settings |= {name: value for name, value in stated.items() if name not in r.given}
        check_values(r.settings)
    if key != "analyze.against":
        _check_stated(r, ensemble, "lam")
    return ensemble


def _check_stated(r: Request, ensemble: Ensemble, name: str) -> None:
    if name in ensemble.couplings and r[name] != "critical":
        check_coupling(ensemble, name, r[name], f"give {name}={ensemble.couplings[name]:.7g}")


def take_n(r: Request, ensemble: Ensemble) -> None:
    """Fill in `n` from an input, which must hold that many."""
    r.fill({"n": ensemble.n})
    if r["n"] > ensemble.n:
        raise UserError(
            f"n={r['n']} is more than {ensemble.path} holds; give n={ensemble.n} or less"
        )


def take_input(r: Request) -> None:
    """Open `input` as the fields of size `L`."""
    ensemble = open_input(r, "input", r.optional("L"))
    _check_stated(r, ensemble, "kappa")
    r.fill({"L": ensemble.size})
    take_n(r, ensemble)


def take_kernel_and_model(r: Request) -> None:
    """Read `kernel` and `model`, which must suit each other and the run."""
    if r["kernel"] != "auto":
        r.kernel = load_kernel(r["kernel"])
    if r["model"] != "auto" and r["stage"] != "tune":
        r.card = read_card(r["model"])
    for key, kernel in (("kernel", r.kernel), ("model", r.card and r.card.kernel)):
        if kernel and kernel.dim != r["dim"]:
            raise UserError(
                f"{key}={r[key]} is for dim={kernel.dim}, not dim={r['dim']}; "
                f"give {key}=auto, or dim={kernel.dim}"
            )
    if r.card and not has_kernel(r.card, r):
        raise UserError(
            f"kernel={r['kernel']} is not the kernel that model={r['model']} was trained with; "
            "a model carries its own, so give kernel=auto"
        )


def has_kernel(card: ModelCard, r: Request) -> bool:
    """Whether this model has the kernel that was asked for, if one was."""
    return r.kernel is None or np.array_equal(card.kernel.coefficients, r.kernel.coefficients)


def check_interacting(r: Request) -> None:
    """Refuse the free field where a critical point is needed."""
    if r["lam"] == 0:
        raise UserError(
            f"lam=0 is the free field, which has no Ising critical point for stage={r['stage']} or "
            "kappa=critical to use; give lam above 0, or stage=sample with a number for kappa"
        )
