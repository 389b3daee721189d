"""Resolving the two stages that learn from an ensemble: stage=tune and stage=train.

Both compare fine fields of size L with coarse fields of size L / 2.
"""

import math

from phi4rg.errors import UserError
from phi4rg.flow.architecture import Architecture, default_order, parse_order, spell_order
from phi4rg.rg.fit import FEWEST_CONFIGURATIONS
from phi4rg.settings.declare import AUTO
from phi4rg.settings.inputs import (
    check_coupling,
    check_shape,
    open_input,
    take_input,
    with_default_size_and_count,
)
from phi4rg.settings.ladders import with_kind_of_ladder
from phi4rg.settings.models import load_kernel_and_model
from phi4rg.settings.request import Request
from phi4rg.settings.schema import SETTINGS, AccuracyTrials
from phi4rg.settings.theories import check_has_critical_point
from phi4rg.settings.user_code import with_sampler

# Defaults by dimension. A field has more sites above two dimensions, so fewer fields are needed.
_DEFAULT_TUNE_N = {2: 25000, 3: 5000, 4: 5000}
_DEFAULT_TRAIN_N = {2: 10000, 3: 2500, 4: 2500}
_DEFAULT_BATCH = {2: 8, 3: 4, 4: 4}
_DEFAULT_KERNEL_RADIUS = {2: 3, 3: 2, 4: 1}
# With several components, a larger kernel or larger networks than these gain nothing in std(log w).
_VECTOR_KERNEL_RADIUS = 1
_VECTOR_NETWORKS = {"train.width": 8, "train.depth": 1}

_FEWEST_TRAINING_FIELDS = 2
_DEFAULT_CALIBRATION_SIZE = 256  # in millions of sites
# A training with fewer steps is only a test, and a calibration would take far longer than it.
_FEWEST_STEPS_TO_CALIBRATE = 1000


def resolve_tune(request: Request) -> Request:
    """Fill in and check a request to tune a kernel."""
    request = _with_fine_and_coarse_fields(request, _DEFAULT_TUNE_N[request.settings.dim])
    _check_enough_fields(request, FEWEST_CONFIGURATIONS, request.settings.tune.holdout)
    request = with_kind_of_ladder(load_kernel_and_model(request))

    radius, eta = first_kernel_shape(request)
    if request.kernel and request.kernel.radius != radius:
        raise UserError(
            f"tune.radius={radius} is not that of the starting kernel={request.settings.kernel}; "
            "leave one of them out"
        )
    return request.with_settings({"tune.radius": radius, "tune.eta": eta})


def resolve_train(request: Request) -> Request:
    """Fill in and check a request to train a flow."""
    request = _with_fine_and_coarse_fields(request, _DEFAULT_TRAIN_N[request.settings.dim])
    _check_enough_fields(request, _FEWEST_TRAINING_FIELDS, request.settings.train.holdout)
    request = with_kind_of_ladder(load_kernel_and_model(request))

    architecture = _architecture_of_model(request)
    if architecture:
        request = _with_architecture_of_model(request, architecture)
    if request.settings.train.steps == 0 and not request.has_model:
        raise UserError("train.steps=0 leaves a new flow untrained; give a model, or more steps")
    request = _with_training_defaults(request)
    architecture_of(request)  # refuses a `train.order` that does not suit the dimension
    return request


def first_kernel_shape(request: Request) -> tuple[int, float]:
    """Return the radius and eta of the kernel that a fit starts from."""
    dim = request.settings.dim
    tune = request.settings.tune
    default_radius = (
        _DEFAULT_KERNEL_RADIUS[dim] if request.settings.components == 1 else _VECTOR_KERNEL_RADIUS
    )
    if request.kernel:
        default_radius = request.kernel.radius
    eta = request.universality.eta if tune.eta is None else tune.eta
    return tune.radius or default_radius, eta


def architecture_of(request: Request) -> Architecture:
    """Return the shape of the flow that a resolved request to train describes."""
    train = request.settings.train
    return Architecture(
        order=parse_order(train.order, request.settings.dim),
        taps=train.taps,
        width=train.width,
        depth=train.depth,
        bins=train.bins,
        components=request.settings.components,
    )


def calibration_size(request: Request) -> int:
    """Return how many millions of sites calibrate the model; 0 skips the calibration.

    `resolve` leaves `train.calibration=auto` as it is, which keeps it out of the run's identity.
    """
    train = request.settings.train
    if train.calibration is not None:
        return train.calibration
    return 0 if _is_a_short_training(request) else _DEFAULT_CALIBRATION_SIZE


def measures_accuracy(request: Request) -> bool:
    """Whether a training ends by measuring its model's accuracy. If not, a cascade has to."""
    return request.settings.accuracy != AccuracyTrials() or not _is_a_short_training(request)


def _is_a_short_training(request: Request) -> bool:
    return 0 < request.settings.train.steps < _FEWEST_STEPS_TO_CALIBRATE


def _with_fine_and_coarse_fields(request: Request, default_n: int) -> Request:
    """Open the two ensembles where they are given, and settle how they are sampled otherwise."""
    check_has_critical_point(request)
    if request.settings.input:
        request = take_input(request)
    request = with_default_size_and_count(request, default_n)
    _check_can_be_blocked(request)
    settings = request.settings
    request = with_sampler(request, "sampler", settings.sampler or "wolff", settings.L)
    if settings.coarse.input:
        request = _open_coarse_fields(request)
    return request


def _check_can_be_blocked(request: Request) -> None:
    settings = request.settings
    extents = {"L": settings.L, "T": settings.T or settings.L}
    for key, extent in extents.items():
        if extent % 4 or extent < 8:
            raise UserError(
                f"{key}={extent} cannot be blocked to an even lattice; use a multiple of 4, from 8"
            )


def _open_coarse_fields(request: Request) -> Request:
    """Open `coarse.input`. It fills in `coarse.kappa`, or has to agree with it."""
    size = request.settings.L // 2
    request = open_input(
        request, "coarse.input", size=size, last_extent=request.shape(size)[-1], size_key="L/2"
    )
    fields = request.inputs["coarse.input"]
    check_shape(request, fields)
    given_kappa = request.settings.coarse.kappa
    if given_kappa is None:
        return request.with_settings({"coarse.kappa": fields.couplings.get("kappa", AUTO)})
    check_coupling(fields, "kappa", given_kappa, fix="give coarse.kappa=auto")
    return request


def _check_enough_fields(request: Request, fewest_to_fit: int, holdout: float) -> None:
    """Refuse an ensemble that is too small to be split into fields to fit and fields to test.

    Args:
        request: the request, with n filled in.
        fewest_to_fit: how many fields the fit needs.
        holdout: the fraction that is kept for the test, which needs at least one.
    """
    needed = math.ceil(max((fewest_to_fit + 1) / (1 - holdout), 1 / holdout))
    counts = {"n": request.settings.n}
    if "coarse.input" in request.inputs:
        counts["coarse.input"] = request.inputs["coarse.input"].n
    for key, count in counts.items():
        if count < needed:
            raise UserError(
                f"{key}={request[key]} is too few configurations to fit with "
                f"{request.settings.stage}.holdout={holdout} held out; give at least {needed}"
            )


def _architecture_of_model(request: Request) -> Architecture | None:
    """Return the shape of the flow that the training starts from. A user's upscaler has none."""
    if request.card:
        return request.card.architecture
    flow = request.model_in_memory.flow if request.has_model else None
    architecture = getattr(flow, "architecture", None)
    return architecture if isinstance(architecture, Architecture) else None


def _with_architecture_of_model(request: Request, architecture: Architecture) -> Request:
    """Take the shape of the flow from the model that the training starts from."""
    fixed_by_model = {
        "train.order": spell_order(architecture.order),
        "train.taps": architecture.taps,
        "train.width": architecture.width,
        "train.depth": architecture.depth,
        "train.bins": architecture.bins,
    }
    for key, value in fixed_by_model.items():
        if key in request.given and request[key] not in (value, AUTO):
            raise UserError(
                f"{key}={request[key]} differs from the starting model's {value}; leave it out"
            )
    return request.with_settings(fixed_by_model)


def _with_vector_networks(request: Request) -> Request:
    """Give the flow for several components its smaller networks, where the user has not chosen."""
    if request["train.bins"] != SETTINGS["train.bins"].default:
        raise UserError(
            f"train.bins={request['train.bins']} is for splines, which the flow for several "
            "components does not have; leave it out"
        )
    left_open = [
        key for key in _VECTOR_NETWORKS if key not in request.given or request[key] == AUTO
    ]
    return request.with_settings({key: _VECTOR_NETWORKS[key] for key in left_open})


def _with_training_defaults(request: Request) -> Request:
    """Fill in the `train` keys that are still `auto`. Joint training takes a smaller network."""
    dim = request.settings.dim
    if request.settings.components > 1 and not request.has_model:
        request = _with_vector_networks(request)
    train = request.settings.train
    joint = request.kernel is None if train.joint is None else train.joint
    return request.with_settings(
        {
            "train.joint": joint,
            "train.batch": train.batch or _DEFAULT_BATCH[dim],
            "train.order": train.order or spell_order(default_order(dim, joint=joint)),
            "train.taps": train.taps or (16 if joint and dim == 2 else 24),
            "train.width": train.width or (16 if joint else 24),
        }
    )
