"""The two ways from settings to fields: a run on disk, and a stream in memory."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from phi4rg.engine.hosts import Team
from phi4rg.errors import UserError
from phi4rg.jobs.job import Job
from phi4rg.jobs.machine import take_devices
from phi4rg.jobs.resuming import check_same_run, opened_folder
from phi4rg.numerics import default_numerics
from phi4rg.results.loading import load
from phi4rg.results.outlines import with_heading
from phi4rg.results.runs import Run
from phi4rg.settings.defaults import flatten, plain, preset
from phi4rg.settings.request import Request
from phi4rg.settings.resolve import resolve
from phi4rg.streams.stream import Stream
from phi4rg.streams.summary import heading_of
from phi4rg.switch import fast_code
from phi4rg.tuning.context import Context
from phi4rg.tuning.critical_point import critical_entry, settle_theory
from phi4rg.tuning.planning import make_plan

_STREAMED_STAGES = ("sample", "cascade")


@default_numerics()
def execute(request: Request, team: Team = Team(), *, wait: bool = False) -> None:
    """Start, resume or extend the run in `request.out`. A finished one is left alone.

    With `wait`, another process in the same folder is waited for instead of refused.
    """
    if team.count > 1:
        check_same_run(request, team)
        if not request.samples:  # only ensembles can be shared out
            team.leader(lambda: execute(request))
            return
    devices = take_devices(request, team)
    with opened_folder(request, team, wait=wait) as folder, fast_code(request.settings.fast):
        if folder is None:
            if team.leads and not wait:
                finished = f"{request.out} is finished already, and is left as it is."
                Context(request, devices, _run_inner_stage).say(finished)
            return
        # Imported only now, so that bad settings are refused before the slow imports.
        stage = importlib.import_module(f"phi4rg.stages.{request.settings.stage}")
        job = Job(request, devices, _run_inner_stage, folder, team)
        settle_theory(job)
        results = stage.run(job)
        if not request.samples and job.has_decided("ladder"):
            results["critical"] = critical_entry(job)
        if team.leads:
            summary = with_heading(heading_of(job.request), results)
            job.write_figures(summary["warnings"])
            folder.finish(summary)


def _request_of(settings: Mapping[str, Any]) -> Request:
    values = {key: plain(value) for key, value in settings.items()}
    return resolve(values, given=values)


def _run_inner_stage(settings: dict[str, Any]) -> Path:
    request = _request_of(settings)
    execute(request, wait=True)
    return request.out


def run_stage(stage: str, experiment: str | None = None, **settings: Any) -> Run:
    """Do what the command line does: run a stage, and write it to its folder.

    Args:
        stage: "sample", "cascade", "tune", "train", "analyze" or "export".
        experiment: a preset of settings, such as "critical3d".
        **settings: the keys of the command line. A group is a dict, as in `cascade={"sweeps": 8}`.
            Where a key takes SOURCE:NAME, it also takes the function itself.

    Returns:
        The finished `Run`. Its `fields()` have the shape (n, L, ..., L, T).
    """
    request = _request_of(preset(experiment) | flatten(settings) | {"stage": stage})
    execute(request)
    return load(request.out)


@default_numerics()
def stream(stage: str = "cascade", experiment: str | None = None, **settings: Any) -> Stream:
    """Draw the fields of a run into your own program, batch by batch, instead of onto the disk.

    The fields and the summary are those of `run_stage` with the same settings. The pilots run at
    once, and so does any training. Nothing is written outside the cache, so `out`, `store` and
    `plots` have no effect.

    Args:
        stage: "cascade", or "sample" for exact fields.
        experiment: a preset of settings, such as "critical3d".
        **settings: as for `run_stage`.

    Returns:
        A `Stream` of arrays of shape (batch, L, ..., L, T), which hold n fields in all.

    Example:
        stream = phi4rg.stream("cascade", L=128, n=1000, seed=1)
        for fields in stream:
            ...
        print(phi4rg.report(stream.summary))
    """
    if stage not in _STREAMED_STAGES:
        raise UserError(
            f"stage={stage} draws no fields to stream; use one of {', '.join(_STREAMED_STAGES)}, "
            "or phi4rg.run_stage for the other stages"
        )
    request = _request_of(preset(experiment) | flatten(settings) | {"stage": stage})
    if (request.settings.hosts.count or 1) > 1:
        raise UserError(
            f"hosts.count={request.settings.hosts.count} shares a run's folder, which a stream "
            "does not have; give each process a stream with its own seed"
        )
    context = Context(request, take_devices(request), _run_inner_stage)
    if request.settings.out:
        context.say(f"A stream writes nothing to out={request.out}; run_stage does.")
    with fast_code(request.settings.fast):
        settle_theory(context)
        return Stream(make_plan(context), context)
