"""The model of each doubling. One that is neither given nor shipped is trained, and cached."""

import math
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

from phi4rg.backend import cache_folder
from phi4rg.errors import UserError
from phi4rg.lattice.couplings import format_couplings
from phi4rg.samplers import BUILT_IN
from phi4rg.settings.inputs import SMALL_L
from phi4rg.settings.request import Request
from phi4rg.settings.schema import FLOW_KEYS, INHERITED_KEYS, SETTINGS
from phi4rg.store.folder import RunFolder, read_summary
from phi4rg.store.running_models import RUNNING_MODELS, interpolated_model
from phi4rg.tuning import critical_point
from phi4rg.tuning.cache_entries import cache_entry, cached_family, prepare_to_write
from phi4rg.tuning.cached_ladder import at_centre_of_region, has_to_match
from phi4rg.tuning.context import Context

if TYPE_CHECKING:
    from phi4rg.flow.upscaler import Model

# The shipped model that the training for a fixed ladder starts from.
_WARM_STARTS = {2: "joint-2d", 3: "joint-3d"}
_VECTOR_WARM_STARTS = {2: "xy", 3: "heisenberg", 4: "chiral"}  # by the number of components
# A flow learns short distances, which decorrelate in about this many updates however slow the
# zero mode is.
_TRAINING_THIN = 12


def has_to_train(context: Context) -> bool:
    """Whether a cascade has to train a model before it can start."""
    request = context.request
    needs_model = request.trains_its_model and len(request.sizes) > 1
    if not needs_model or context.has_decided("model"):
        return False
    return not RunFolder(_training_folder(request)).finished


def announce_what_is_missing(context: Context) -> None:
    """Say what a cascade has to build before it can start."""
    request = context.request
    tasks = []
    if not context.has_decided("ladder") and has_to_match(request):
        tasks.append("locate the critical point and match the couplings")
    if has_to_train(context):
        tasks.append("train a flow" if request.kernel else "train a kernel and a flow")
    if tasks:
        context.say(
            f"For {format_couplings(request.family)} in dim={request.settings.dim} this run first "
            f"has to {', then '.join(tasks)}. That takes minutes, once: the results are kept in "
            f"{cache_folder(request.settings.cache)}."
        )


def _trained_for(request: Request) -> Request:
    """Return the request for the theory whose model this run uses."""
    return at_centre_of_region(request) if request.settings.matching.running else request


def _warm_start(request: Request) -> str | None:
    """Return the shipped model that is most like the one to be trained."""
    if request.settings.components > 1:
        return _VECTOR_WARM_STARTS[request.settings.components]
    # Without a positive lam, further couplings set the strength of the interaction.
    has_weakly_coupled_kin = request.settings.matching.running and request["lam"] > 0
    return (RUNNING_MODELS if has_weakly_coupled_kin else _WARM_STARTS).get(request.settings.dim)


def _training_settings(request: Request) -> dict[str, Any]:
    """Return the settings that shape the training. The usual flow starts from a shipped one."""
    steps = request.settings.train.steps
    training = request.passed_on("train", "matching", "dim")
    if not request.settings.matching.running:
        del training["matching.running"]
    is_usual = all(training[key] == SETTINGS[key].default for key in ("train.joint", *FLOW_KEYS))
    start = _warm_start(request)
    if request.settings.components > 1:  # its flow has other defaults
        training = {
            key: x for key, x in training.items() if key in request.given or key not in FLOW_KEYS
        }
        is_usual = is_usual and "train.depth" not in request.given
    if is_usual and request.kernel is None and request.upscaler is None and start:
        return training | {"model": start, "train.steps": math.ceil(steps / 2)}
    if not request.universality.below_upper_critical_dimension:
        return training | {"train.steps": math.ceil(steps / 6)}  # the sweeps do the work there
    return training


def _training_folder(request: Request) -> Path:
    depends_on = _training_settings(request) | {"kernel": request.identity["kernel"]}
    if request.upscaler:
        depends_on["upscaler"] = request.upscaler.checksum
    return cache_entry(_trained_for(request), "model", depends_on)


def _train_in_cache(context: Context) -> Path:
    """Run stage=train at the critical point, unless it has run. Returns the model's folder."""
    folder = _training_folder(context.request)
    if not RunFolder(folder).finished:
        prepare_to_write(context.request, folder, "a model")
        context.run_stage(_settings_of_training_stage(context) | {"out": folder})
    if "failure" in read_summary(folder):
        # The summary stays, so that the same settings are refused at once.
        shutil.rmtree(folder / "model", ignore_errors=True)
        raise UserError(
            "the training of this cascade's model diverged with train.learning_rate="
            f"{context.settings.train.learning_rate}, so there is no model to use; give a smaller "
            "rate, and another out if you gave one"
        )
    return folder / "model"


def _settings_of_training_stage(context: Context) -> dict[str, Any]:
    """Return those of a cached model. Runs share it, whatever their `accuracy` and `critical`."""
    request = context.request
    cost, sampler = critical_point.ladder(context).cheapest(SMALL_L[context.settings.dim])
    training = _training_settings(request) | cached_family(_trained_for(request))
    training |= request.passed_on("kernel", "upscaler", *INHERITED_KEYS)
    training |= {"stage": "train", "kappa": "critical", "sampler": sampler}
    tau = cost / BUILT_IN[sampler].cost
    if tau > _TRAINING_THIN:
        training["sample.thin"] = max(_TRAINING_THIN, round(tau / 2))
    return training


def model_folder(context: Context) -> Path:
    """Return the folder of the run's model, which is trained first if none was given or shipped."""
    if card := context.request.card:
        return card.path
    return context.keep_model(lambda: _train_in_cache(context))


def model(context: Context) -> "Model":
    """Return the run's model: the one that was given or is shipped, or one that is trained.

    In a running ladder it serves the last doubling alone.
    """
    from phi4rg.store.models import load_model  # Flax and Orbax are slow to import

    request = context.request
    if request.model_in_memory is not None:
        return request.model_in_memory
    if request.interpolates_its_model:
        assert request.card is not None
        return interpolated_model(request.card.kernel.dim, request["lam"])
    upscaler = request.upscaler.function if request.upscaler else None
    return load_model(model_folder(context), upscaler=upscaler)
