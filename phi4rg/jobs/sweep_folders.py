"""Finding the folder of each job of a multirun by its settings, and checking it beforehand.

The folders are numbered 0, 1, 2, ... A job takes the one that holds its run, or that an earlier
command has promised to it, and otherwise the lowest free number. So points can be added to a sweep,
or listed in another order, and no finished job is repeated.
"""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from phi4rg.errors import UserError
from phi4rg.jobs.faults import explain_machine_faults
from phi4rg.jobs.machine import take_devices
from phi4rg.jobs.sweep_jobs import SweepJob
from phi4rg.lattice.couplings import COUPLINGS, MAGNETIZATION, POTENTIAL
from phi4rg.settings.declare import top_level_name
from phi4rg.settings.request import Request, digest
from phi4rg.settings.resolve import resolve
from phi4rg.settings.resources import check_disk
from phi4rg.settings.schema import MASS, PATH_KEYS
from phi4rg.store.folder import STATE, RunFolder, differences
from phi4rg.store.job_lists import ListedJob, read_job_list, write_job_list
from phi4rg.store.locks import locked

# What the jobs of one analysis must share, and what tells one of their ensembles from another.
_SHARED_BY_A_SWEEP = ("stage", "dim", POTENTIAL)
_KEYS_OF_AN_ENSEMBLE = (*COUPLINGS, MAGNETIZATION, *MASS, "L", "T", "seed", "input")
# A run that is taken up again keeps these, whatever a new run would have.
_KEPT_FROM_THE_BEGINNING = ("model", "matching.running", "cascade.root_L")


class _CheckedJob(NamedTuple):
    """A job whose settings were accepted, with the `identity` and `counts` of its request."""

    job: SweepJob
    identity: dict[str, Any]
    counts: dict[str, int]


def place_jobs(jobs: Sequence[SweepJob], sweep: Path, *, on_this_machine: bool) -> list[str] | None:
    """Refuse a sweep of which any job would be refused, and else choose the jobs' folders.

    Args:
        jobs: the jobs of one command.
        sweep: the folder that holds theirs.
        on_this_machine: whether they will run in this process, whose devices can be checked too.

    Returns:
        The name of each job's folder, or None if the folders are not ours to choose.
    """
    checkable = [job for job in jobs if not _waits_for_another_job(job, sweep)]
    checked = [_check(job, sweep, on_this_machine=on_this_machine) for job in checkable]
    if len(checkable) < len(jobs) or any(job.values["out"] for job in jobs):
        return None

    with explain_machine_faults(sweep), locked(sweep, wait=True):
        runs = {state.parent.name: RunFolder(state.parent) for state in sweep.glob(f"*/{STATE}")}
        listed = read_job_list(sweep)
        folders = _folders_of_begun_runs(checked, runs)
        other_runs = {name: run for name, run in runs.items() if name not in folders.values()}
        for number, job in enumerate(checked):
            if number in folders:
                _check_can_resume(job, runs[folders[number]])
            else:
                _check_fits_in(job, checked, list(other_runs.values()))
                folders[number] = _new_folder(job, sweep, listed, taken={*runs, *folders.values()})
            listed[folders[number]] = ListedJob(label=job.job.label, identity=digest(job.identity))
        write_job_list(sweep, listed)
    return [folders[number] for number in range(len(jobs))]


# Each job by itself


def _waits_for_another_job(job: SweepJob, sweep: Path) -> bool:
    """Tell whether a job reads a file in the sweep's folder that is not there yet."""
    paths = [job.values[key] for key in PATH_KEYS if key not in ("out", "cache")]
    missing = [Path(path) for path in paths if isinstance(path, str) and not Path(path).exists()]
    return any(path.resolve().is_relative_to(sweep.resolve()) for path in missing)


def _check(job: SweepJob, sweep: Path, *, on_this_machine: bool) -> _CheckedJob:
    with job.named_in_errors():
        request = resolve(job.values, job.given)
        if on_this_machine:
            take_devices(request)
        if job.values["out"]:
            RunFolder(request.out).check_compatible(request.identity, request.counts)
        else:
            # Until its folder is known, all that the sweep holds may be this job's earlier work.
            check_disk(request.with_settings({"out": str(sweep)}))
        return _CheckedJob(job, request.identity, request.counts)


def _request_in(job: SweepJob, run: RunFolder) -> Request:
    return resolve(job.values | {"out": str(run.path)}, job.given)


def _check_can_resume(checked: _CheckedJob, run: RunFolder) -> None:
    with checked.job.named_in_errors():
        run.check_compatible(run.identity, checked.counts)


# Matching jobs with the runs that are there


def _without_defaults(identity: dict[str, Any]) -> dict[str, Any]:
    """Leave out what follows from the default model and the default kind of ladder."""
    return {
        key: value
        for key, value in identity.items()
        if key not in _KEPT_FROM_THE_BEGINNING and top_level_name(key) != "train"
    }


def _is_run_of(checked: _CheckedJob, run: RunFolder) -> bool:
    """Tell whether a folder holds this job. A run keeps the defaults that it began with."""
    if not differences(run.identity, checked.identity):
        return True
    if differences(_without_defaults(run.identity), _without_defaults(checked.identity)):
        return False
    return not differences(run.identity, _request_in(checked.job, run).identity)


def _folders_of_begun_runs(
    jobs: Sequence[_CheckedJob], runs: dict[str, RunFolder]
) -> dict[int, str]:
    """Return, under the number of each job that was begun already, the name of its folder.

    Several jobs may differ in n alone. Each then prefers the run of its n, and next a shorter one.
    """
    in_order = sorted(runs, key=lambda name: (len(name), name))
    candidates = [[name for name in in_order if _is_run_of(job, runs[name])] for job in jobs]
    preferences: list[Callable[[_CheckedJob, RunFolder], bool]] = [
        lambda job, run: run.counts == job.counts,
        lambda job, run: run.counts.get("n", 0) <= job.counts.get("n", 0),
        lambda job, run: True,
    ]
    folders: dict[int, str] = {}
    for suits, (number, job) in itertools.product(preferences, enumerate(jobs)):
        for name in candidates[number]:
            if number not in folders and name not in folders.values() and suits(job, runs[name]):
                folders[number] = name
    return folders


def _part(identity: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: identity[key] for key in ("stage", *keys) if key in identity}


def _shared_part(identity: dict[str, Any]) -> dict[str, Any]:
    is_oblong = isinstance(identity.get("T"), int)
    aspect_ratio = identity["T"] / identity["L"] if is_oblong else 1.0
    return _part(identity, _SHARED_BY_A_SWEEP) | {"T / L": aspect_ratio}


def _check_fits_in(
    new: _CheckedJob, jobs: Sequence[_CheckedJob], other_runs: Sequence[RunFolder]
) -> None:
    """Refuse a new job that would spoil the analysis of runs that this command does not name.

    It would if it is of another kind than they are, or repeats one of them in another way, such as
    with mended code.
    """
    kinds_in_command = [_shared_part(job.identity) for job in jobs]
    ensemble = _part(new.identity, _KEYS_OF_AN_ENSEMBLE)
    for run in other_runs:
        if run.identity.get("stage") == "analyze" != new.identity["stage"]:
            continue  # an analysis of the sweep, which is kept within it
        is_of_another_kind = _shared_part(run.identity) not in kinds_in_command
        is_repeated = not differences(_part(run.identity, _KEYS_OF_AN_ENSEMBLE), ensemble)
        if is_of_another_kind or is_repeated:
            with new.job.named_in_errors():
                raise UserError(
                    f"{run.path} holds a job of this sweep that differs in "
                    f"{differences(run.identity, new.identity)}; give another out, or the same "
                    "settings"
                )


# New folders


def _new_folder(
    checked: _CheckedJob, sweep: Path, listed: dict[str, ListedJob], taken: set[str]
) -> str:
    """Return the folder that was promised to this job, or else the lowest free number."""
    for name, promised_to in listed.items():
        if name not in taken and promised_to["identity"] == digest(checked.identity):
            return name

    def is_free(name: str) -> bool:
        folder = sweep / name
        is_empty = not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
        return is_empty and name not in taken and name not in listed

    return next(filter(is_free, map(str, itertools.count())))
