"""The kernel and the model that a request names, or that the package has for its theory."""

from pathlib import Path

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import differing_couplings, format_couplings
from phi4rg.rg.kernel import Kernel, field_rescaling, multiplicities
from phi4rg.rg.universality import universality_class
from phi4rg.settings.declare import AUTO
from phi4rg.settings.request import Request, model_digest
from phi4rg.store.cards import ModelCard, read_card, shipped_models
from phi4rg.store.folder import RunFolder
from phi4rg.store.kernels import load_kernel

# A kernel whose coefficients sum to 1 within this was meant to, and they are only rounded.
_UNIT_SUM_TOLERANCE = 0.005


def load_kernel_and_model(request: Request) -> Request:
    """Read what `kernel` and `model` name. They must suit each other and the run's dimension."""
    settings = request.settings
    if settings.kernel:
        kernel = load_kernel(settings.kernel)
        request = request.replace(kernel=kernel)
        if _sums_to_one(kernel):
            request = request.with_note(_note_on_missing_rescaling(kernel, settings.kernel))
    if settings.model and settings.stage != "tune":
        request = request.replace(card=read_card(settings.model))

    if request.kernel:
        _check_dimension(request, "kernel", request.kernel)
    if request.card:
        _check_dimension(request, "model", request.card.kernel)
        if not _has_requested_kernel(request, request.card):
            raise UserError(
                f"kernel={settings.kernel} is not the kernel that model={settings.model} was "
                "trained with; a model carries its own, so give kernel=auto"
            )
    return request


def choose_cascade_model(request: Request) -> Request:
    """Take the model that is named, or else one from the package if any fits.

    If none does, `card` stays None and the run builds a model.
    """
    request = load_kernel_and_model(request)
    if request.card:
        _check_family(request, request.card)
    else:
        card = _best_shipped_model(request)
        request = request.replace(card=card)
        request = request.with_settings({"model": card.path.name if card else AUTO})
    # A model carries its kernel, so naming that kernel as well must not make another run of it.
    return request.replace(kernel=None) if request.card else request


def _best_shipped_model(request: Request) -> ModelCard | None:
    """Return the package's model for this theory and kernel, if it has one.

    A run keeps the model that it was begun with. A new run prefers one that depends on kappa, and
    then goes by the alphabet, which puts "joint" before "paper".
    """
    out = request.settings.out
    begun_with = RunFolder(Path(out)).identity.get("model") if out else None

    def rank(card: ModelCard) -> tuple[bool, bool]:
        return model_digest(card) != begun_with, not card.conditioned

    def fits(card: ModelCard) -> bool:
        return (
            card.kernel.dim == request.settings.dim
            and not differing_couplings(card.family, request.family)
            and _has_requested_kernel(request, card)
        )

    cards = [read_card(name) for name in shipped_models()]
    return min(filter(fits, cards), key=rank, default=None)


def _has_requested_kernel(request: Request, card: ModelCard) -> bool:
    """Whether a model has the kernel that was asked for. Any will do if none was."""
    if request.kernel is None:
        return True
    return np.array_equal(card.kernel.coefficients, request.kernel.coefficients)


def _sums_to_one(kernel: Kernel) -> bool:
    # `kernel.total` would start JAX, which has to wait until the devices are set up.
    total = np.dot(kernel.coefficients, multiplicities(kernel.dim, kernel.radius))
    return abs(total - 1) <= _UNIT_SUM_TOLERANCE


def _note_on_missing_rescaling(kernel: Kernel, name: str) -> str:
    factor = field_rescaling(kernel.dim, universality_class(kernel.dim).eta)
    return (
        f"kernel={name} sums to 1, so it lacks the factor 2^((dim - 2 + eta) / 2) that a fixed "
        f"point needs. It is used as it is; multiply it by {factor:.7g} for the Ising eta."
    )


def _check_dimension(request: Request, key: str, kernel: Kernel) -> None:
    dim = request.settings.dim
    if kernel.dim != dim:
        raise UserError(
            f"{key}={request[key]} is for dim={kernel.dim}, not dim={dim}; "
            f"give {key}=auto, or dim={kernel.dim}"
        )


def _check_family(request: Request, card: ModelCard) -> None:
    if names := differing_couplings(card.family, request.family):
        raise UserError(
            f"model={request.settings.model} was trained for "
            f"{format_couplings(card.family, names)}, not "
            f"{format_couplings(request.family, names)}; give model=auto, which builds one"
        )
