"""What a stage builds when it is not given: a ladder, a model, or an ensemble to learn from."""

import shutil
from pathlib import Path
from typing import Any

import jax

from phi4rg import __version__
from phi4rg.backend import cache_folder
from phi4rg.drivers.scan import RUNS, find_ladder
from phi4rg.errors import UserError
from phi4rg.lattice.couplings import POTENTIAL, format_couplings
from phi4rg.lattice.ising import scales
from phi4rg.lattice.theory import Action
from phi4rg.rg.ladder import Ladder, coarser_field
from phi4rg.runtime.job import Job
from phi4rg.samplers import BUILT_IN
from phi4rg.settings.inputs import SMALL_L
from phi4rg.settings.request import digest
from phi4rg.settings.schema import SETTINGS
from phi4rg.store.cards import CARD, read_card
from phi4rg.store.ensembles import Ensemble, open_ensemble
from phi4rg.store.files import FORMAT, once_visible
from phi4rg.store.ladders import (
    SHIPPED_STATISTICS,
    ladder_from_json,
    ladder_to_json,
    load_ladder,
    save_ladder,
    shipped_ladder,
)
from phi4rg.store.locks import locked

_MACHINE = ("devices", "cache", "progress")
_WARM_STARTS = {2: "joint-2d", 3: "joint-3d"}
_TRAINING_THIN = 12
_FLOW_KEYS = ("joint", "order", "taps", "width", "depth", "bins")


def _family(job: Job) -> dict[str, Any]:
    """The theory as the cache knows it: by its values, less the noise of a conversion."""
    r = job.request
    shared = {k: float(f"{x:.12g}") for k, x in r.family.items() if k != POTENTIAL}
    return shared | ({POTENTIAL: r.potential.by_values()} if r.potential else {})


def _cached(job: Job, kind: str, settings: dict[str, Any]) -> Path:
    names = {k: x.table if k == POTENTIAL else x for k, x in _family(job).items()}
    s, theory = job.settings, "-".join(f"{k}{x}" for k, x in names.items())
    version = digest([settings, __version__, FORMAT])
    folder = cache_folder(s.cache) / f"{kind}-{s.dim}d-{theory}-{version}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cache = job.request["cache"]
        raise UserError(f"cache={cache} cannot be written ({error}); give another") from error
    return folder


def _ladder_file(job: Job) -> Path:
    return _cached(job, "ladder", job.request.passed_on("matching")) / "ladder.json"


def _shipped(job: Job) -> Ladder | None:
    """The shipped ladder, unless a more precise one is asked for."""
    s = job.settings
    return shipped_ladder(job.request.family, s.dim) if s.matching.n <= SHIPPED_STATISTICS else None


def _model_settings(job: Job) -> dict[str, Any]:
    """Those of the training. A flow of the usual shape starts from a shipped one."""
    r, s = job.request, job.settings
    settings = r.passed_on("train", "matching", "dim")
    usual = all(settings[f"train.{k}"] == SETTINGS[f"train.{k}"].default for k in _FLOW_KEYS)
    if usual and r.kernel is None and s.dim in _WARM_STARTS:
        return settings | {"model": _WARM_STARTS[s.dim], "train.steps": -(-s.train.steps // 2)}
    return settings | ({} if scales(s.dim) else {"train.steps": -(-s.train.steps // 6)})


def _model_folder(job: Job) -> Path:
    return _cached(job, "model", _model_settings(job) | {"kernel": job.request.identity["kernel"]})


def announce(job: Job) -> None:
    """Say what a cascade has to build before it can start."""
    r, s, missing = job.request, job.settings, []
    if not _shipped(job) and not _ladder_file(job).exists():
        missing.append("locate the critical point and match the couplings")
    if r.card is None and len(r.sizes) > 1 and not (_model_folder(job) / "model" / CARD).exists():
        missing.append("train a flow" if r.kernel else "train a kernel and a flow")
    if missing:
        job.say(
            f"For {format_couplings(r.family)} in dim={s.dim} this run first has to "
            f"{', then '.join(missing)}. That takes minutes, once: the results are kept in "
            f"{cache_folder(s.cache)}."
        )


def ladder(job: Job) -> Ladder:
    """The shipped ladder of the run's theory, or one that is measured and cached."""
    s = job.settings

    def find() -> Ladder:
        path, any_kappa = _ladder_file(job), job.request.theory(0)
        with locked(path.parent, wait=True):
            if not path.exists():
                known, key = (
                    shipped_ladder(any_kappa, s.dim),
                    jax.random.key(0, impl="threefry2x32"),
                )
                anchor = known.critical if known else None
                with job.progress("locating kappa_cr", RUNS) as bar:
                    found = find_ladder(key, any_kappa, s.dim, s.matching.n, anchor, bar.update)
                save_ladder(path, found)
        return load_ladder(path)

    entries = job.decide("ladder", lambda: ladder_to_json(_shipped(job) or find()))
    return ladder_from_json(entries, job.out)


def theory(job: Job) -> Action:
    """The action of the last level, with `kappa=critical` as a number."""
    kappa = job.settings.kappa
    return job.request.theory(ladder(job).kappa_critical if kappa == "critical" else kappa)


def coarse_theory(job: Job) -> Action:
    """The action at `coarse.kappa`: by default the one that halves xi."""
    h = coarser_field(job.request["h"], job.settings.dim)
    if (given := job.settings.coarse.kappa) is not None:
        return job.request.theory(given, h=h)
    kappa = float(theory(job).kappa)
    if not (coarser := ladder(job).rungs(kappa, 1)[1:]):
        raise UserError(
            f"kappa={kappa} is too far from kappa_cr={ladder(job).kappa_critical} for a "
            "coarse coupling to be matched; give kappa=critical, or a coarse.kappa of your own"
        )
    return job.request.theory(coarser[0].kappa, h=h)


def model(job: Job) -> Path:
    """The folder of the run's model. One that has to be built is also copied into the run."""
    r = job.request
    if r.card:
        return r.card.path

    def build() -> bool:
        own: dict[str, Any] = {"stage": "train", "kappa": "critical", "out": _model_folder(job)}
        cost, sampler = ladder(job).cheapest(SMALL_L[job.settings.dim])
        own |= {"sampler": sampler} | _family(job)
        # A flow learns short distances, which decorrelate long before a slow zero mode does.
        if (tau := cost / BUILT_IN[sampler].cost) > _TRAINING_THIN:
            own["sample.thin"] = max(_TRAINING_THIN, round(tau / 2))
        built = job.subsidiary(_model_settings(job) | r.passed_on("kernel", *_MACHINE) | own)
        shutil.copytree(built / "model", job.out / "model", dirs_exist_ok=True)
        return True

    job.decide("model", build)
    if not job.team.leads:
        once_visible(job.out / "model", lambda: read_card(job.out / "model"))
    return job.out / "model"


def stage_within(job: Job, name: str, settings: dict[str, Any]) -> Path:
    """Run another stage in a folder of this run, with a seed of its own."""
    r = job.request
    shared = r.family | r.passed_on("dim", "sampler", "sample", "hmc", "block_sites", *_MACHINE)
    own = {"seed": int(digest([job.settings.seed, name]), 16) % 2**32, "out": job.out / name}
    return job.subsidiary(shared | own | settings)


def ensemble(job: Job, key: str, size: int, theory: Action, n: int) -> Ensemble:
    """The fields under `input` or `coarse.input`, sampled if that key is not given."""
    if key in job.request.inputs:
        return job.request.inputs[key]
    job.say(f"Sampling {n} configurations at L={size}, kappa={theory.kappa}.")
    settings = {"stage": "sample", "L": size, "T": job.request.shape(size)[-1], "n": n}
    settings |= {"plots": False} | theory.couplings
    return open_ensemble(stage_within(job, "fine" if key == "input" else "coarse", settings))
