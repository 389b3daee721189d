"""The settings of stage=tune and stage=train."""

import math

from phi4rg.errors import UserError
from phi4rg.flow.architecture import Architecture, default_order, parse_order, spell_order
from phi4rg.lattice.ising import ISING
from phi4rg.rg.fit import FEWEST_CONFIGURATIONS
from phi4rg.settings.inputs import (
    SMALL_L,
    check_interacting,
    open_input,
    take_input,
    take_kernel_and_model,
)
from phi4rg.settings.request import Request
from phi4rg.settings.rungs import check_coupling


def _fitting(r: Request, n: int, fewest: int) -> None:
    """What tune and train share: fine fields, and coarse ones of half the size."""
    check_interacting(r)
    if r["input"]:
        take_input(r)
    r.fill({"L": SMALL_L[r["dim"]], "n": n, "sampler": "wolff"})
    if r["L"] % 4 or r["L"] < 8:
        raise UserError(
            f"L={r['L']} cannot be blocked to an even lattice; use a multiple of 4, from 8"
        )
    if r["coarse.input"]:
        coarse = open_input(r, "coarse.input", r["L"] // 2, "L/2")
        r.fill({"coarse.kappa": coarse.couplings.get("kappa", "auto")})
        if r["coarse.kappa"] != "auto":
            check_coupling(coarse, "kappa", r["coarse.kappa"], "give coarse.kappa=auto")
    holdout = f"{r['stage']}.holdout"
    for key, count in [("n", r["n"]), *((k, e.n) for k, e in r.inputs.items() if k != "input")]:
        needed = math.ceil(max((fewest + 1) / (1 - r[holdout]), 1 / r[holdout]))
        if count < needed:
            raise UserError(
                f"{key}={r[key]} is too few configurations to fit with {holdout}={r[holdout]} held "
                f"out; give at least {needed}"
            )
    take_kernel_and_model(r)


def resolve_tune(r: Request) -> None:
    """Fill in and check a request to tune."""
    _fitting(r, 25000 if r["dim"] == 2 else 5000, FEWEST_CONFIGURATIONS)
    radius = r.kernel.radius if r.kernel else 5 - r["dim"]
    r.fill({"tune.radius": radius, "tune.eta": ISING[r["dim"]].eta})
    if r.kernel and radius != r["tune.radius"]:
        raise UserError(
            f"tune.radius={r['tune.radius']} is not that of the starting kernel={r['kernel']}; "
            "leave one of them out"
        )


def architecture_of(r: Request) -> Architecture:
    """The flow that a resolved `stage=train` request describes."""
    sizes = {name: r[f"train.{name}"] for name in ("taps", "width", "depth", "bins")}
    return Architecture(parse_order(r["train.order"], r["dim"]), **sizes)


def resolve_train(r: Request) -> None:
    """Fill in and check a request to train. A starting model fixes the architecture."""
    _fitting(r, 10000 if r["dim"] == 2 else 2500, 2)
    r.fill({"train.joint": r.kernel is None, "train.batch": 8 if r["dim"] == 2 else 4})
    if r.card:
        shape = r.card.architecture
        sizes = {
            f"train.{name}": getattr(shape, name) for name in ("taps", "width", "depth", "bins")
        }
        for key, value in (sizes | {"train.order": spell_order(shape.order)}).items():
            if key in r.given and r[key] != value:
                raise UserError(
                    f"{key}={r[key]} differs from the starting model's {value}; leave it out"
                )
            r.settings[key] = value
    joint = r["train.joint"]
    r.fill({"train.order": spell_order(default_order(r["dim"], joint=joint))})
    r.fill(
        {"train.taps": 16 if joint and r["dim"] == 2 else 24, "train.width": 16 if joint else 24}
    )
    architecture_of(r)
