"""The settings of stage=tune and stage=train."""

import math

from phi4rg.errors import UserError
from phi4rg.flow.architecture import Architecture, default_order, parse_order, spell_order
from phi4rg.lattice.ising import ISING
from phi4rg.rg.fit import FEWEST_CONFIGURATIONS
from phi4rg.settings.declare import AUTO
from phi4rg.settings.inputs import (
    SMALL_L,
    check_shape,
    open_input,
    take_input,
    take_kernel_and_model,
    take_sampler,
)
from phi4rg.settings.request import Request
from phi4rg.settings.rungs import check_coupling
from phi4rg.settings.theories import check_critical

_SIZES = ("taps", "width", "depth", "bins")
_CALIBRATION, _FEWEST_CALIBRATED_STEPS = 128, 1000


def _fitting(r: Request, n: int, fewest: int, holdout: float) -> None:
    """What tune and train share: fine fields, and coarse ones of half the size."""
    s = r.settings
    check_critical(r)
    if s.input:
        take_input(r)
    s.L, s.n = s.L or SMALL_L[s.dim], s.n or n
    for key, extent in {"L": s.L, "T": s.T or s.L}.items():
        if extent % 4 or extent < 8:
            raise UserError(
                f"{key}={extent} cannot be blocked to an even lattice; use a multiple of 4, from 8"
            )
    s.sampler = take_sampler(r, "sampler", s.sampler or "wolff", s.L)
    if s.coarse.input:
        coarse = open_input(r, "coarse.input", s.L // 2, "L/2", r.shape(s.L // 2)[-1])
        check_shape(r, coarse)
        if s.coarse.kappa is None:
            s.coarse.kappa = coarse.couplings.get("kappa")
        else:
            check_coupling(coarse, "kappa", s.coarse.kappa, "give coarse.kappa=auto")
    needed = math.ceil(max((fewest + 1) / (1 - holdout), 1 / holdout))
    for key, count in [("n", s.n), *((k, e.n) for k, e in r.inputs.items() if k != "input")]:
        if count < needed:
            raise UserError(
                f"{key}={r[key]} is too few configurations to fit with {s.stage}.holdout={holdout} "
                f"held out; give at least {needed}"
            )
    take_kernel_and_model(r)


def first_kernel_shape(r: Request) -> tuple[int, float]:
    """The radius and eta of the kernel that a fit starts from."""
    s, own = r.settings, r.settings.tune
    radius = own.radius or (r.kernel.radius if r.kernel else 5 - s.dim)
    return radius, ISING[s.dim].eta if own.eta is None else own.eta


def resolve_tune(r: Request) -> None:
    """Fill in and check a request to tune."""
    s, own = r.settings, r.settings.tune
    _fitting(r, 25000 if s.dim == 2 else 5000, FEWEST_CONFIGURATIONS, own.holdout)
    own.radius, own.eta = first_kernel_shape(r)
    if r.kernel and r.kernel.radius != own.radius:
        raise UserError(
            f"tune.radius={own.radius} is not that of the starting kernel={s.kernel}; "
            "leave one of them out"
        )


def architecture_of(r: Request) -> Architecture:
    """The flow that a resolved `stage=train` request describes."""
    own = r.settings.train
    return Architecture(parse_order(own.order, r.settings.dim), *(vars(own)[k] for k in _SIZES))


def calibration_size(r: Request) -> int:
    """In millions of sites. It stays `auto` in the settings, as in runs from before that key."""
    own = r.settings.train
    hasty = 0 < own.steps < _FEWEST_CALIBRATED_STEPS
    return (0 if hasty else _CALIBRATION) if own.calibration is None else own.calibration


def resolve_train(r: Request) -> None:
    """Fill in and check a request to train. A starting model fixes the architecture."""
    s, own = r.settings, r.settings.train
    _fitting(r, 10000 if s.dim == 2 else 2500, 2, own.holdout)
    own.joint = r.kernel is None if own.joint is None else own.joint
    own.batch = own.batch or (8 if s.dim == 2 else 4)
    if not (own.steps or r.card):
        raise UserError("train.steps=0 leaves a new flow untrained; give a model, or more steps")
    if r.card:
        theirs = vars(r.card.architecture) | {"order": spell_order(r.card.architecture.order)}
        for name, value in theirs.items():
            if (key := f"train.{name}") in r.given and r[key] not in (value, AUTO):
                raise UserError(
                    f"{key}={r[key]} differs from the starting model's {value}; leave it out"
                )
        vars(own).update(theirs)
    own.order = own.order or spell_order(default_order(s.dim, joint=own.joint))
    own.taps = own.taps or (16 if own.joint and s.dim == 2 else 24)
    own.width = own.width or (16 if own.joint else 24)
    architecture_of(r)
