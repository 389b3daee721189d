"""What a stage builds when it is not given: a ladder, a model, or an ensemble to learn from."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any

import jax

from phi4rg.backend import cache_folder
from phi4rg.drivers.scan import RUNS, find_ladder
from phi4rg.errors import UserError
from phi4rg.rg.ladder import Ladder
from phi4rg.settings.request import digest
from phi4rg.stages.job import Job
from phi4rg.store.cards import CARD
from phi4rg.store.ensembles import Ensemble, open_ensemble
from phi4rg.store.files import versions
from phi4rg.store.folder import locked
from phi4rg.store.ladders import (
    SHIPPED_STATISTICS,
    ladder_from_json,
    load_ladder,
    save_ladder,
    shipped_ladder,
)

_MACHINE = ("devices", "cache", "progress")


def _cached(job: Job, kind: str, settings: dict[str, Any]) -> Path:
    r = job.request
    name = digest([settings, versions().get("phi4rg")])
    folder = cache_folder(r["cache"]) / f"{kind}-{r['dim']}d-lam{r['lam']}-{name}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cache={r['cache']} cannot be written ({error}); give another") from error
    return folder


def _ladder_file(job: Job) -> Path:
    return _cached(job, "ladder", job.request.group("matching")) / "ladder.json"


def _shipped(job: Job) -> Ladder | None:
    """The shipped ladder, unless a more precise one is asked for."""
    r = job.request
    return shipped_ladder(r["lam"], r["dim"]) if r["matching.n"] <= SHIPPED_STATISTICS else None


def _model_settings(job: Job) -> dict[str, Any]:
    r = job.request
    return r.group("train") | r.group("matching") | {"lam": r["lam"], "dim": r["dim"]}


def _model_folder(job: Job) -> Path:
    return _cached(job, "model", _model_settings(job) | {"kernel": job.request.identity["kernel"]})


def announce(job: Job) -> None:
    """Say what a cascade has to build before it can start."""
    r, missing = job.request, []
    if not _shipped(job) and not _ladder_file(job).exists():
        missing.append("locate the critical point and match the couplings")
    if r.card is None and len(r.sizes) > 1 and not (_model_folder(job) / "model" / CARD).exists():
        missing.append("train a flow" if r.kernel else "tune a kernel and train a flow with it")
    if missing:
        job.say(
            f"For lam={r['lam']} in dim={r['dim']} this run first has to "
            f"{', then '.join(missing)}. That takes minutes, once: the results are kept in "
            f"{cache_folder(r['cache'])}."
        )


def ladder(job: Job) -> Ladder:
    """The shipped ladder of the run's theory, or one that is measured and cached."""
    r = job.request

    def find() -> Ladder:
        path = _ladder_file(job)
        with locked(path.parent, wait=True):
            if not path.exists():
                with job.progress("locating kappa_cr", RUNS) as bar:
                    key = jax.random.key(0, impl="threefry2x32")
                    theory = r["lam"], r["dim"]
                    anchor = known.kappa_critical if (known := shipped_ladder(*theory)) else None
                    found = find_ladder(key, *theory, r["matching.n"], anchor, bar.update)
                save_ladder(path, found)
        return load_ladder(path)

    entries = job.decide("ladder", lambda: dataclasses.asdict(_shipped(job) or find()))
    return ladder_from_json(entries, job.out)


def kappa(job: Job) -> float:
    """`kappa` as a number."""
    given = job.request["kappa"]
    return ladder(job).kappa_critical if given == "critical" else given


def coarse_kappa(job: Job) -> float:
    """`coarse.kappa` as a number: by default the coupling that halves xi."""
    if job.request["coarse.kappa"] != "auto":
        return float(job.request["coarse.kappa"])
    rungs = ladder(job).rungs(kappa(job), 1)
    if len(rungs) == 1:
        raise UserError(
            f"kappa={kappa(job)} is too far from kappa_cr={ladder(job).kappa_critical} for a "
            "coarse coupling to be matched; give kappa=critical, or a coarse.kappa of your own"
        )
    return rungs[1].kappa


def model(job: Job) -> Path:
    """The folder of the run's model. One that has to be built is also copied into the run."""
    r = job.request
    if r.card:
        return r.card.path

    def build() -> bool:
        own = {"stage": "train", "kappa": "critical", "kernel": r["kernel"]}
        machine = {key: r[key] for key in _MACHINE} | {"out": _model_folder(job)}
        built = job.subsidiary(_model_settings(job) | own | machine)
        shutil.copytree(built / "model", job.out / "model", dirs_exist_ok=True)
        return True

    job.decide("model", build)
    return job.out / "model"


def stage_within(job: Job, name: str, settings: dict[str, Any]) -> Path:
    """Run another stage in a folder of this run, with a seed of its own."""
    r = job.request
    shared = {key: r[key] for key in ("lam", "dim", "sampler", "block_sites", *_MACHINE)}
    own = {"seed": int(digest([r["seed"], name]), 16) % 2**32, "out": job.out / name}
    return job.subsidiary(shared | r.group("sample") | r.group("hmc") | own | settings)


def ensemble(job: Job, key: str, size: int, kappa: float, n: int) -> Ensemble:
    """The fields under `input` or `coarse.input`, sampled if that key is not given."""
    if key in job.request.inputs:
        return job.request.inputs[key]
    job.say(f"Sampling {n} configurations at L={size}, kappa={kappa}.")
    settings = {"stage": "sample", "L": size, "kappa": kappa, "n": n, "plots": False}
    return open_ensemble(stage_within(job, "fine" if key == "input" else "coarse", settings))
