"""Resolving stage=analyze, whose input is a file of fields, a whole run, or a sweep of runs."""

from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import (
    POTENTIAL,
    differing_couplings,
    format_couplings,
    with_absent_couplings,
)
from phi4rg.lattice.fields import Shape
from phi4rg.results.multiruns import is_multirun, missing_jobs, note_on_missing_jobs, open_jobs
from phi4rg.results.runs import Run, convention_of_run, shared_convention, swept_couplings
from phi4rg.settings.inputs import adopt_theory, open_input, take_input, with_critical_mass_of_input
from phi4rg.settings.request import Request
from phi4rg.store.folder import is_run

_AGAINST = "analyze.against"


def resolve_analyze(request: Request) -> Request:
    """Open the input, and what it is compared with."""
    request = _open_subject(request)
    if request.settings.analyze.against:
        request = _open_comparison(request)
        _check_common_lattice(request)
    return request


def resolve_export(request: Request) -> Request:
    """Open the input. A run or one of its levels also tells the convention it was given in."""
    request = take_input(request)
    path = Path(request["input"])
    run_folder = next((folder for folder in (path, path.parent) if is_run(folder)), None)
    if run_folder and "kappa" in request.inputs["input"].known:
        convention = convention_of_run(run_folder)
        units = {"units": request.settings.units}
        request = request.replace(convention_of_input=convention and convention | units)
    if (
        request.settings.units == "mass"
        and request.settings.half is None
        and not request.convention
    ):
        raise UserError(
            f"units=mass is the normalization of a mass convention, and {path} was not made in "
            "one; give its action as mass2, quartic and half"
        )
    return request


def _open_subject(request: Request) -> Request:
    """Open `input`, and take from it the theory that the user left out."""
    path = Path(request["input"])
    if is_multirun(path):
        jobs = open_jobs(path)
        # The analysis of several jobs has notes of its own.
        if len(jobs) == 1 and (missing := missing_jobs(path)):
            request = request.with_note(note_on_missing_jobs(missing))
        return _adopt_from_first_run(_with_runs(request, "input", jobs))
    if is_run(path):
        return _adopt_from_first_run(_with_runs(request, "input", [Run(path)]))

    request = take_input(request)
    if not request.has_code:
        raise UserError(
            f"{request['input']} was made with potential={request.potential}, and no file is "
            "trusted to import code; give that potential yourself"
        )
    return request


def _with_runs(request: Request, key: str, runs: list[Run]) -> Request:
    """Add these to `request.runs`. They may differ in one coupling at most."""
    if len(runs) == 1 and not runs[0].finished:
        request = request.with_note(runs[0].summary["notes"][0])  # which says how much is there
    source = f"{key}={request[key]}"
    swept = swept_couplings(runs, source)
    if len(swept) > 1:
        raise UserError(
            f"{source} mixes several {' and '.join(swept)}; sweep one coupling at a "
            f"time, or pick in Python with phi4rg.load(...).where({swept[-1]}=...)"
        )
    return request.with_runs(key, runs)


def _adopt_from_first_run(request: Request) -> Request:
    """Take the theory and the ratio T / L from the run that is analysed, or a sweep's first."""
    run = request.runs["input"][0]
    shape = run.shape()
    stated = with_absent_couplings(run.couplings()) | {"dim": run.dim}
    request = with_critical_mass_of_input(request, stated, source=request.settings.input)
    requested = request.couplings | {"dim": request.settings.dim}
    # potential=null asks for nothing, so the run's own potential may take its place.
    if not request.potential:
        request = request.replace(given=request.given - {POTENTIAL})
    for name in differing_couplings(stated, requested):
        if name in request.given:
            raise UserError(
                f"{request.settings.input} was made with {format_couplings(stated, [name])}, "
                f"not {format_couplings(requested, [name])}; leave it out"
            )

    request = adopt_theory(request, stated, source=request.settings.input)
    request = request.replace(convention_of_input=shared_convention(request.runs["input"]))
    if shape[-1] != shape[0] or request.settings.T:
        request = request.with_settings({"L": shape[0], "T": shape[-1]})
    return request


def _open_comparison(request: Request) -> Request:
    """Open `analyze.against`, which is one run or one file."""
    if is_multirun(Path(request["input"])):
        raise UserError(f"{_AGAINST}={request[_AGAINST]} needs one run as input, not a sweep")
    path = Path(request[_AGAINST])
    if is_run(path):
        return _with_runs(request, _AGAINST, [Run(path)])
    # A file has one size, and a run may be compared at any of its levels.
    needed_size = request.settings.L if "input" in request.inputs else None
    return open_input(
        request, _AGAINST, size=needed_size, last_extent=lambda size: request.shape(size)[-1]
    )


def _shapes_in(request: Request, key: str) -> set[Shape]:
    """Return the shapes of the lattices in the file or the run that a key names."""
    if key in request.inputs:
        return {request.inputs[key].shape}
    run = request.runs[key][0]
    return {run.shape(size) for size in run.levels}


def _check_common_lattice(request: Request) -> None:
    input_shapes = _shapes_in(request, "input")
    if input_shapes.isdisjoint(_shapes_in(request, _AGAINST)):
        raise UserError(
            f"{_AGAINST}={request[_AGAINST]} has no lattice size in common with the input; "
            f"give fields of L={max(input_shapes)[0]}"
        )
