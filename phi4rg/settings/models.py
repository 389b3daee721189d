"""The kernel and the model that a request names, or that the package has for its theory."""

from pathlib import Path

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import (
    are_in_one_region,
    components_in,
    differing_couplings,
    format_couplings,
)
from phi4rg.lattice.random_numbers import key_of_seed
from phi4rg.plugins import load_code
from phi4rg.rg.kernel import Kernel, field_rescaling, multiplicities
from phi4rg.settings.declare import AUTO
from phi4rg.settings.ladders import with_kind_of_ladder
from phi4rg.settings.request import Request, digest, model_digest
from phi4rg.settings.schema import CRITICAL, FLOW_KEYS, SETTINGS, Train
from phi4rg.store.cards import (
    DEFAULT_MODELS,
    ModelCard,
    check_upscaler_is_given,
    read_card,
    shipped_models,
)
from phi4rg.store.folder import RunFolder
from phi4rg.store.kernels import load_kernel
from phi4rg.store.running_models import RUNNING_MODELS, nearest_model_folder
from phi4rg.store.trajectories import covering_trajectory

# A kernel whose coefficients sum to 1 within this was meant to, and they are only rounded.
_UNIT_SUM_TOLERANCE = 0.005


def load_kernel_and_model(request: Request) -> Request:
    """Read what `kernel` and `model` name. They must suit each other and the run's dimension."""
    settings = request.settings
    if settings.kernel:
        kernel = load_kernel(settings.kernel)
        request = request.replace(kernel=kernel)
        _check_dimension(request, "kernel", kernel)
        if _sums_to_one(kernel):
            request = request.with_note(_note_on_missing_rescaling(request, kernel))
    if settings.stage == "tune":
        return request

    request = _load_upscaler(request)
    if request.model_in_memory is not None:
        return _with_vetted_model(request)
    if settings.model:
        card = _card_of_named_model(request)
        _check_kernel_of_model(request, card.kernel)
        _check_components(request, components_in(card.family))
        check_upscaler_is_given(card, settings.model, request.upscaler is not None)
        return request.replace(card=card)
    return request


def _card_of_named_model(request: Request) -> ModelCard:
    for dim, name in RUNNING_MODELS.items():
        if request.settings.model == name:
            return read_card(nearest_model_folder(dim, request["lam"]))
    return read_card(request["model"])


def _load_upscaler(request: Request) -> Request:
    """Load the user's upscaler, if there is one, and refuse it if it cannot run."""
    settings = request.settings
    if settings.upscaler is None:
        return request
    from phi4rg.flow.vetting import make_upscaler, upscaler_behaviour  # Flax is slow to import

    if request.model_in_memory is not None:
        raise UserError("a Model brings its own upscaler; give either model or upscaler")
    for key in FLOW_KEYS:
        if request[key] != SETTINGS[key].default:
            raise UserError(
                f"{key}={request[key]} shapes phi4rg's flow, which upscaler replaces; leave it out"
            )
    if settings.train.calibration:
        raise UserError(
            f"train.calibration={settings.train.calibration} is for phi4rg's flow, which upscaler "
            "replaces; leave it out"
        )
    code = load_code("upscaler", settings.upscaler)
    upscaler = make_upscaler(code.function, settings.dim, key_of_seed(0), code.name, request.field)
    behaviour = upscaler_behaviour(upscaler, settings.dim, request.field)
    return request.with_code("upscaler", code.with_checksum_of(behaviour))


def _with_vetted_model(request: Request) -> Request:
    """Check a model that was handed over in Python. It does not say what it was trained for."""
    from phi4rg.flow.conditional import ConditionalFlow
    from phi4rg.flow.vetting import check_upscaler, upscaler_behaviour
    from phi4rg.store.models import model_checksum

    model = request.model_in_memory
    if not isinstance(model.kernel, Kernel):
        raise UserError("model must hold a Kernel and an Upscaler; give Model(kernel, flow)")
    _check_kernel_of_model(request, model.kernel)
    dim = request.settings.dim
    behaviour = ""
    if type(model.flow) is ConditionalFlow:
        _check_components(request, model.flow.architecture.components)
    else:
        check_upscaler(model.flow, dim, type(model.flow).__name__, request.field)
        behaviour = upscaler_behaviour(model.flow, dim, request.field)
    return request.replace(model_fingerprint=digest([model_checksum(model), behaviour]))


def choose_cascade_model(request: Request) -> Request:
    """Take the model that is given, or else one from the package if any fits.

    If none does, the run trains one. Whether the ladder is a running one is settled on the way.
    """
    request = with_kind_of_ladder(load_kernel_and_model(request))
    if request.card:
        check_model_suits_theory(request)
        if request.card.diverged:
            request = request.with_warning(
                f"model={request.settings.model} comes from a training that diverged, and may be "
                "all but untrained; train it again with a smaller train.learning_rate"
            )
    elif _can_interpolate_model(request):
        request = request.with_settings({"model": RUNNING_MODELS[request.settings.dim]})
        request = request.replace(card=_card_of_named_model(request))
    elif not (request.has_model or request.upscaler or request.settings.matching.running):
        card = _best_shipped_model(request)
        request = request.replace(card=card)
        request = request.with_settings({"model": card.path.name if card else AUTO})
    # A model carries its kernel, so naming that kernel as well must not make another run of it.
    return request.replace(kernel=None) if request.has_model else request


def _can_interpolate_model(request: Request) -> bool:
    """Whether the shipped running models serve this run. Any `train` key asks for a training."""
    settings = request.settings
    wants_its_own = request.has_model or request.upscaler or settings.train != Train()
    is_covered = covering_trajectory(request.family, settings.dim) is not None
    return bool(settings.matching.running) and is_covered and not wants_its_own


def _best_shipped_model(request: Request) -> ModelCard | None:
    """Return the package's model for this theory and kernel, if it has one.

    A run keeps the model that it was begun with. A new run takes the default of its theory, if
    that has the right kernel.
    """
    out = request.settings.out
    begun_with = RunFolder(Path(out)).identity.get("model") if out else None

    def rank(card: ModelCard) -> tuple[bool, bool]:
        return model_digest(card) != begun_with, card.path.name not in DEFAULT_MODELS

    def fits(card: ModelCard) -> bool:
        return (
            card.kernel.dim == request.settings.dim
            and not differing_from_model(request, card, lam_is_final=True)
            and _is_requested_kernel(request, card.kernel)
        )

    cards = [read_card(name) for name in shipped_models()]
    return min(filter(fits, cards), key=rank, default=None)


def _is_requested_kernel(request: Request, kernel: Kernel) -> bool:
    """Whether a model's kernel is the one that was asked for. Any will do if none was."""
    if request.kernel is None:
        return True
    return np.array_equal(kernel.coefficients, request.kernel.coefficients)


def _sums_to_one(kernel: Kernel) -> bool:
    # `kernel.total` would start JAX, which has to wait until the devices are set up.
    total = np.dot(kernel.coefficients, multiplicities(kernel.dim, kernel.radius))
    return abs(total - 1) <= _UNIT_SUM_TOLERANCE


def _note_on_missing_rescaling(request: Request, kernel: Kernel) -> str:
    name = request.settings.kernel
    factor = field_rescaling(kernel.dim, request.universality.eta)
    return (
        f"kernel={name} sums to 1, so it lacks the factor 2^((dim - 2 + eta) / 2) that a fixed "
        f"point needs. It is used as it is; multiply it by {factor:.7g} for the "
        f"{request.universality.name} eta."
    )


def _check_dimension(request: Request, key: str, kernel: Kernel) -> None:
    dim = request.settings.dim
    if kernel.dim != dim:
        raise UserError(
            f"{key}={request[key]} is for dim={kernel.dim}, not dim={dim}; "
            f"give {key}=auto, or dim={kernel.dim}"
        )


def _check_components(request: Request, of_model: int) -> None:
    if of_model != request.settings.components:
        raise UserError(
            f"model={request['model']} is for components={of_model}, not "
            f"components={request.settings.components}; give model=auto"
        )


def _check_kernel_of_model(request: Request, kernel: Kernel) -> None:
    _check_dimension(request, "model", kernel)
    if not _is_requested_kernel(request, kernel):
        raise UserError(
            f"kernel={request['kernel']} is not the kernel that model={request['model']} was "
            "trained with; a model carries its own, so give kernel=auto"
        )


def differing_from_model(
    request: Request, card: ModelCard, *, lam_is_final: bool = False
) -> list[str]:
    """Return the couplings that keep a model from serving the run's theory.

    A model of a running ladder, or for several components, also serves a nearby lam. With
    `mass2=critical` lam is only a guess at first, and is not compared unless `lam_is_final`.
    """
    names = differing_couplings(card.family, request.family)
    serves_a_region = card.coarse_lam is not None or components_in(card.family) > 1
    is_near = serves_a_region and are_in_one_region(card.lam, request["lam"])
    is_still_a_guess = (
        request.settings.mass2 == request.settings.kappa == CRITICAL and not lam_is_final
    )
    return [name for name in names if name != "lam" or not (is_near or is_still_a_guess)]


def check_model_suits_theory(request: Request) -> None:
    """Refuse a model that was trained for another theory than that of this cascade."""
    card = request.card
    assert card is not None
    if request.interpolates_its_model:
        if covering_trajectory(request.family, request.settings.dim) is None:
            raise UserError(
                f"model={request.settings.model} is for the standard action within a range of lam, "
                f"which {format_couplings(request.family)} is not in; give model=auto, which "
                "builds one"
            )
    elif names := differing_from_model(request, card):
        raise UserError(
            f"model={request.settings.model} was trained for "
            f"{format_couplings(card.family, names)}, not "
            f"{format_couplings(request.family, names)}; give model=auto, which builds one"
        )
