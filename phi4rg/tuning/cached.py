"""The ladder and the model of a run's theory. Those that are not shipped are built and cached."""

import math
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from phi4rg import __version__
from phi4rg.backend import cache_folder
from phi4rg.errors import UserError
from phi4rg.lattice.couplings import POTENTIAL, format_couplings, same_value
from phi4rg.lattice.random_numbers import key_of_seed
from phi4rg.lattice.theory import Action
from phi4rg.rg import SHIPPED_STATISTICS
from phi4rg.rg.ladder import Ladder, Rung
from phi4rg.rg.universality import universality_class
from phi4rg.samplers import BUILT_IN
from phi4rg.settings.inputs import SMALL_L
from phi4rg.settings.request import Request, digest
from phi4rg.settings.schema import CRITICAL, FLOW_KEYS, INHERITED_KEYS, SETTINGS
from phi4rg.store.documents import FORMAT
from phi4rg.store.folder import RunFolder, read_summary
from phi4rg.store.ladders import (
    ladder_from_json,
    ladder_to_json,
    load_ladder,
    save_ladder,
    shipped_ladder,
)
from phi4rg.store.locks import locked
from phi4rg.tuning.context import Context
from phi4rg.tuning.scan import TOTAL_PROGRESS, find_ladder

if TYPE_CHECKING:
    from phi4rg.flow.upscaler import Model

_WARM_STARTS = {2: "joint-2d", 3: "joint-3d"}  # the shipped model that a training starts from
# A flow learns short distances, which decorrelate in about this many updates however slow the
# zero mode is.
_TRAINING_THIN = 12


def _cached_family(request: Request) -> dict[str, Any]:
    """Return the theory as the cache knows it: by its values, less the noise of a conversion."""
    family: dict[str, Any] = {
        name: float(f"{value:.12g}") for name, value in request.family.items() if name != POTENTIAL
    }
    if request.potential:
        family[POTENTIAL] = request.potential.by_values()
    return family


def cache_entry(request: Request, kind: str, depends_on: dict[str, Any]) -> Path:
    """Return the folder of one ladder or model, which need not exist."""
    settings = request.settings
    theory = "-".join(
        f"{name}{value.table if name == POTENTIAL else value}"
        for name, value in _cached_family(request).items()
    )
    if not settings.fast:  # other rounding would give another result for the same seed
        depends_on = depends_on | {"fast": False}
    version = digest([depends_on, __version__, FORMAT])
    return cache_folder(settings.cache) / f"{kind}-{settings.dim}d-{theory}-{version}"


def _prepare_to_write(request: Request, entry: Path, what: str) -> None:
    """Make the folder of a missing entry, or refuse. A cache that lacks nothing is only read."""
    try:
        entry.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=entry).close()
    except OSError as error:
        raise UserError(
            f"cache={cache_folder(request.settings.cache)} lacks {what} for "
            f"{format_couplings(request.family)}, and cannot be written ({error.strerror}); give "
            "another cache, such as a copy of this one"
        ) from error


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
    lacks_ladder = not ladder_from_package(request) and not _ladder_file(request).exists()
    if lacks_ladder and not context.has_decided("ladder"):
        tasks.append("locate the critical point and match the couplings")
    if has_to_train(context):
        tasks.append("train a flow" if request.kernel else "train a kernel and a flow")
    if tasks:
        context.say(
            f"For {format_couplings(request.family)} in dim={request.settings.dim} this run first "
            f"has to {', then '.join(tasks)}. That takes minutes, once: the results are kept in "
            f"{cache_folder(request.settings.cache)}."
        )


# The ladder.


def _ladder_file(request: Request) -> Path:
    return cache_entry(request, "ladder", request.passed_on("matching")) / "ladder.json"


def ladder_from_package(request: Request) -> Ladder | None:
    """Return the shipped ladder, unless a more precise one is asked for."""
    if request.settings.matching.n > SHIPPED_STATISTICS:
        return None
    return shipped_ladder(request.family, request.settings.dim)


def _measured_ladder(context: Context) -> Ladder:
    settings = context.settings
    path = _ladder_file(context.request)
    if path.exists():
        return load_ladder(path)
    _prepare_to_write(context.request, path.parent, "the ladder")
    with locked(path.parent, wait=True):
        if not path.exists():  # another process may have made it while this one waited
            theory = context.request.theory(kappa=0)
            shipped = shipped_ladder(theory, settings.dim)
            # A shipped kappa_cr that a matching found is replaced. A better known one stays.
            is_known = shipped and shipped.kappa_critical != shipped.measured.kappa
            anchor = shipped.critical if shipped and is_known else None
            with context.progress("locating kappa_cr", TOTAL_PROGRESS) as bar:
                # One seed for all runs, since they share the result.
                measured = find_ladder(
                    key_of_seed(0), theory, settings.dim, settings.matching.n, anchor, bar.update
                )
            save_ladder(path, measured)
    return load_ladder(path)


def ladder(context: Context) -> Ladder:
    """Return the ladder of the run's theory: a shipped one, or one that is measured and cached."""

    def find() -> dict[str, Any]:
        return ladder_to_json(ladder_from_package(context.request) or _measured_ladder(context))

    return ladder_from_json(context.decide("ladder", find), context.request.out)


def top_theory(context: Context) -> Action:
    """Return the action of the last level, with `kappa=critical` as a number."""
    kappa = context.settings.kappa
    return context.request.theory(ladder(context).kappa_critical if kappa == CRITICAL else kappa)


def critical_point_asked_for(context: Context) -> Rung | None:
    """Return kappa_cr with its error, if the run is meant to lie at the critical point.

    That is so with `kappa=critical`, and with the value that the package ships as kappa_cr. For a
    shipped theory those two are the same run.
    """
    kappa = context.settings.kappa
    if kappa == CRITICAL:
        return ladder(context).critical
    shipped = shipped_ladder(context.request.family, context.settings.dim)
    if not (shipped and same_value(kappa, shipped.kappa_critical)):
        return None
    # A cascade's ladder may have been measured anew, with another kappa_cr.
    critical = (ladder(context) if context.settings.stage == "cascade" else shipped).critical
    return critical if same_value(kappa, critical.kappa) else None


def coarse_theory(context: Context) -> Action:
    """Return the action at `coarse.kappa`, which by default is the one that halves xi."""
    request = context.request
    h = universality_class(context.settings.dim).coarser_field(request["h"])
    if context.settings.coarse.kappa is not None:
        return request.theory(context.settings.coarse.kappa, h=h)
    kappa = float(top_theory(context).kappa)
    rungs = ladder(context).rungs(kappa, 1)
    if len(rungs) < 2:
        raise UserError(
            f"kappa={kappa} is too far from kappa_cr={ladder(context).kappa_critical} for a "
            "coarse coupling to be matched; give kappa=critical, or a coarse.kappa of your own"
        )
    return request.theory(rungs[1].kappa, h=h)


# The model.


def _training_settings(request: Request) -> dict[str, Any]:
    """Return the settings that shape the training. The usual flow starts from a shipped one."""
    dim = request.settings.dim
    steps = request.settings.train.steps
    training = request.passed_on("train", "matching", "dim")
    is_usual = all(training[key] == SETTINGS[key].default for key in ("train.joint", *FLOW_KEYS))
    if is_usual and request.kernel is None and request.upscaler is None and dim in _WARM_STARTS:
        return training | {"model": _WARM_STARTS[dim], "train.steps": math.ceil(steps / 2)}
    if not universality_class(dim).below_upper_critical_dimension:
        return training | {"train.steps": math.ceil(steps / 6)}  # the sweeps do the work there
    return training


def _training_folder(request: Request) -> Path:
    depends_on = _training_settings(request) | {"kernel": request.identity["kernel"]}
    if request.upscaler:
        depends_on["upscaler"] = request.upscaler.checksum
    return cache_entry(request, "model", depends_on)


def _train_in_cache(context: Context) -> Path:
    """Run stage=train at the critical point, unless it has run. Returns the model's folder."""
    folder = _training_folder(context.request)
    if not RunFolder(folder).finished:
        _prepare_to_write(context.request, folder, "a model")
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
    """Return those of a cached model. They leave out the `accuracy` keys, as all runs share it."""
    request = context.request
    cost, sampler = ladder(context).cheapest(SMALL_L[context.settings.dim])
    training = _training_settings(request) | _cached_family(request)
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
    """Return the run's model: the one that was given or is shipped, or one that is trained."""
    from phi4rg.store.models import load_model  # Flax and Orbax are slow to import

    request = context.request
    if request.model_in_memory is not None:
        return request.model_in_memory
    upscaler = request.upscaler.function if request.upscaler else None
    return load_model(model_folder(context), upscaler=upscaler)
