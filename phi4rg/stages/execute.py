"""Running a request: the checks, the lock, the stage itself, and its summary."""

import contextlib
import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
from omegaconf import OmegaConf

from phi4rg.drivers.devices import Devices, default_block_sites
from phi4rg.errors import UserError
from phi4rg.settings.defaults import default_settings, flatten, nest, plain, preset
from phi4rg.settings.request import Request
from phi4rg.settings.resolve import resolve
from phi4rg.settings.resources import check_disk, check_memory
from phi4rg.stages.faults import machine_faults
from phi4rg.stages.hosts import Team
from phi4rg.stages.job import Job
from phi4rg.store.files import versions, write_text
from phi4rg.store.folder import RunFolder, locked
from phi4rg.store.runs import Run

_SHARED_STAGES = ("sample", "cascade")


def _devices(request: Request) -> Devices:
    request.fill({"block_sites": default_block_sites()})
    devices = Devices(request.optional("devices"), request["block_sites"])
    if request["devices"] not in ("auto", devices.count):
        raise UserError(
            f"devices={request['devices']} is more than the {devices.count} that JAX has here; "
            "give devices=auto"
        )
    statistics = jax.local_devices()[0].memory_stats() if jax.default_backend() != "cpu" else None
    check_memory(request, devices.count, (statistics or {}).get("bytes_limit"))
    return devices


def execute(request: Request, team: Team = Team(), *, wait: bool = False) -> None:
    """Start, resume or extend the run in `request.out`; a finished one is left alone.

    With `wait`, another process in the same folder is waited for instead of refused.
    """
    devices = _devices(request)
    if request["stage"] not in _SHARED_STAGES and team.count > 1:
        team.leader(lambda: execute(request))
        return
    out = request.out
    with machine_faults(out), contextlib.ExitStack() as lock:
        folder = RunFolder(out)

        def begin() -> bool:
            with machine_faults(out):
                folder.admit(request.identity, request.counts)
                if not folder.has_finished(request.counts):
                    check_disk(request)
                    lock.enter_context(locked(out, wait=wait))
                    folder.begin(request.identity, request.counts)
            return folder.finished

        finished = team.leader(begin)
        job = Job(request, folder, team, devices, _subsidiary)
        if not finished:
            _run_stage(job)
        elif not wait:
            job.say(f"{out} is finished already, and is left as it is.")


def _run_stage(job: Job) -> None:
    r = job.request
    if job.team.leads:
        write_text(job.out / "config.yaml", OmegaConf.to_yaml(nest(r.settings)))
    # Imported only now, so that bad settings are refused before the slow imports.
    body = importlib.import_module(f"phi4rg.stages.{r['stage']}").run(job)
    if job.team.leads:
        head = {key: r[key] for key in ("stage", "dim", "lam", "seed")} | {"versions": versions()}
        summary = head | {"warnings": []} | body
        job.folder.finish(summary | {"notes": r.notes + body.get("notes", [])})


def _request(settings: Mapping[str, Any]) -> Request:
    given = {key: plain(value) for key, value in settings.items()}
    return resolve(default_settings() | given, given)


def _subsidiary(settings: dict[str, Any]) -> Path:
    request = _request(settings)
    execute(request, wait=True)
    return request.out


def run_stage(stage: str, experiment: str | None = None, **settings: Any) -> Run:
    """What the command line does, without Hydra: `run_stage("cascade", cascade={"sweeps": 8})`."""
    request = _request(preset(experiment) | flatten(settings) | {"stage": stage})
    execute(request)
    return Run(request.out)
