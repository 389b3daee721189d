"""Picking the stage that a request names, and running it."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from phi4rg.results.loading import load
from phi4rg.results.runs import Run
from phi4rg.runtime.hosts import Team
from phi4rg.runtime.resuming import close, opened, take_devices
from phi4rg.settings.defaults import flatten, plain, preset
from phi4rg.settings.request import Request
from phi4rg.settings.resolve import resolve


def execute(request: Request, team: Team = Team(), *, wait: bool = False) -> None:
    """Start, resume or extend the run in `request.out`; a finished one is left alone.

    With `wait`, another process in the same folder is waited for instead of refused.
    """
    if team.count > 1:
        team.agree(request.identity | request.counts | {"out": str(request.out.resolve())})
        if not request.samples:
            team.leader(lambda: execute(request))
            return
    devices = take_devices(request, team)
    with opened(request, team, devices, _subsidiary, wait=wait) as (job, finished):
        if not finished:
            # Imported only now, so that bad settings are refused before the slow imports.
            summary = importlib.import_module(f"phi4rg.stages.{job.settings.stage}").run(job)
            if team.leads:
                close(job, summary)
        elif not wait:
            job.say(f"{job.out} is finished already, and is left as it is.")


def _request(settings: Mapping[str, Any]) -> Request:
    given = {key: plain(value) for key, value in settings.items()}
    return resolve(given, given)


def _subsidiary(settings: dict[str, Any]) -> Path:
    request = _request(settings)
    execute(request, wait=True)
    return request.out


def run_stage(stage: str, experiment: str | None = None, **settings: Any) -> Run:
    """What the command line does, without Hydra: `run_stage("cascade", cascade={"sweeps": 8})`.

    Where a key takes SOURCE:NAME, it also takes the function itself.
    """
    request = _request(preset(experiment) | flatten(settings) | {"stage": stage})
    execute(request)
    return load(request.out)
