"""The inputs of stage=analyze, measured again where their fields are there."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phi4rg.analysis.summaries import level_entry
from phi4rg.engine.block_records import record_names
from phi4rg.engine.blocks import Block, Columns, gather_columns, measured_blocks
from phi4rg.engine.levels import Observer, observed
from phi4rg.jobs.job import Job
from phi4rg.jobs.recording import Recorder
from phi4rg.lattice.couplings import couplings_of_level, entries_of_levels, same_value
from phi4rg.lattice.measure import measured_names, user_observable_names
from phi4rg.lattice.slices import all_correlator_names
from phi4rg.lattice.theory import Action
from phi4rg.records import LevelEntry
from phi4rg.results.runs import Run
from phi4rg.results.sweeps import remeasurement_folder
from phi4rg.settings.request import Request
from phi4rg.settings.schema import INHERITED_KEYS
from phi4rg.store.ensembles import Ensemble
from phi4rg.tuning import critical_point


class _InputLevel(NamedTuple):
    """One level of the input.

    Attributes:
        theory: its action.
        n: how many of its configurations are analysed.
        fields: its fields, or None if they cannot be measured again.
        recorded: the columns that are taken over from the input as they are.
    """

    theory: Action
    n: int
    fields: Ensemble | None
    recorded: Columns


def theory_of_level(request: Request, level: LevelEntry) -> Action:
    """Return the action of one level of the input."""
    return Action(**couplings_of_level(request.family, level))


def _split_off_user_columns(columns: Columns) -> tuple[Columns, Columns]:
    """Return this package's columns, and those of a user's function."""
    user_names = user_observable_names(columns)
    ours = {name: column for name, column in columns.items() if name not in user_names}
    return ours, {name: columns[name] for name in user_names}


def _level_of_run(request: Request, run: Run, size: int) -> _InputLevel:
    entry = run.levels[size]
    theory = theory_of_level(request, entry)
    n = min(entry["n"], request.settings.n or entry["n"])
    # A user's arrays are there entry by entry too.
    columns = {name: x[:n] for name, x in run.measurements(size).items() if x.ndim == 1}
    ours, users = _split_off_user_columns(columns)
    if run.has_fields(size) and request.has_code:
        return _InputLevel(theory, n, run.fields(size), {} if request.measure else users)

    # The user's columns stay, unless another function is to be measured.
    new_code = request.code.get("measure")
    if new_code and not (run.measured_by and run.measured_by["checksum"] == new_code.checksum):
        users = {}
    names = (*measured_names(theory), *users, *all_correlator_names(request.shape(size), theory))
    kept = ours | users
    return _InputLevel(theory, n, None, {name: kept[name] for name in names if name in kept})


def _input_levels(job: Job) -> dict[int, _InputLevel]:
    request = job.request
    if "input" in request.inputs:
        fields = request.inputs["input"]
        theory = critical_point.top_theory(job)
        return {fields.size: _InputLevel(theory, job.settings.n, fields, {})}
    (run,) = request.runs["input"]
    return {size: _level_of_run(request, run, size) for size in run.levels}


def _remeasured(job: Job, level: _InputLevel, todo: np.ndarray) -> Iterator[Block]:
    """Yield a level's blocks with new measurements, and its `recorded` columns beside them."""
    assert level.fields is not None
    fields = job.request.in_lattice_units(level.fields, level.theory)
    for block in measured_blocks(fields, level.theory, todo, job.devices):
        rows = np.minimum(block.start + np.arange(len(block.fields)), level.n - 1)
        recorded = {name: column[rows] for name, column in level.recorded.items()}
        yield block._replace(columns=block.columns | recorded)


def measure_input(job: Job) -> tuple[list[tuple[LevelEntry, Columns]], list[str]]:
    """Return the summary and the columns of each level of the input, and notes on them."""
    request = job.request
    levels = _input_levels(job)
    job.stopwatch.restart()
    recorder = Recorder(job)
    notes = []
    for size, level in levels.items():
        shape = request.shape(size)
        if level.fields is not None:
            measured = (*measured_names(level.theory), *level.recorded)
            names = record_names(measured, shape, level.theory, request.measure)
            recorder.open_level(shape, level.n, names, level.theory)
            continue
        recorder.open_level(shape, level.n, list(level.recorded), level.theory)
        recorder.writers[size].table.write(0, np.stack(list(level.recorded.values()), 1))
        recorder.todo[size][:] = False
        why = (
            "has no stored fields" if request.has_code else "needs potential= to be measured again"
        )
        notes.append(f"L={size} {why}, so its recorded measurements are used.")

    def all_blocks(observe: Observer) -> Iterator[Block]:
        todo = recorder.todo
        return itertools.chain.from_iterable(
            observed(_remeasured(job, level, todo[size]), size, todo[size], observe)
            for size, level in levels.items()
            if level.fields is not None
        )

    recorder.record(all_blocks)
    results = []
    entries = entries_of_levels([level.theory.couplings for level in levels.values()])
    for size, couplings in zip(levels, entries, strict=True):
        columns = recorder.columns(size)
        seconds = job.stopwatch.total(size)
        shape = request.shape(size)
        results.append(
            (level_entry(columns, shape, len(shape), **couplings, seconds=seconds), columns)
        )
    return results, notes


def measure_jobs(job: Job, runs: Sequence[Run]) -> None:
    """Analyse each job of a sweep with the user's observables, where `Sweep` will find them."""
    request = job.request
    inherited = request.passed_on(
        "measure", "potential", "components", "block_sites", *INHERITED_KEYS
    )
    for run in runs:
        out = remeasurement_folder(job.out, Path(request["input"]), run)
        job.run_stage(
            inherited | {"stage": "analyze", "input": run.path, "out": out, "plots": False}
        )


def _user_columns(request: Request, fields: Ensemble) -> Columns:
    measure = request.measure
    if measure is None:
        return {}
    rows = np.concatenate([measure(piece) for piece in fields.pieces()])
    return dict(zip(measure.names(fields.shape), rows.T, strict=True))


def _columns_of_other_run(request: Request, other: Run, size: int) -> Columns | None:
    if size not in other.levels or other.shape(size) != request.shape(size):
        return None
    columns = other.measurements(size)
    # One name from two functions may be two observables, so the functions must be the same.
    if "measure" in request.code:
        checksums = [request.code["measure"].checksum]
    else:
        inputs = request.runs.get("input", ())
        checksums = [run.measured_by["checksum"] for run in inputs if run.measured_by]
    if other.measured_by and other.measured_by["checksum"] in checksums:
        return columns
    ours, _ = _split_off_user_columns(columns)
    return ours | _user_columns(request, other.fields(size)) if other.has_fields(size) else ours


def measure_other(job: Job, entry: LevelEntry) -> Columns | None:
    """Return the measurements of `analyze.against` at this level's size, if it has that size."""
    request = job.request
    size = entry["L"]
    if "analyze.against" in request.runs:
        return _columns_of_other_run(request, request.runs["analyze.against"][0], size)
    fields = request.inputs.get("analyze.against")
    if fields is None or fields.shape != request.shape(size):
        return None
    its_own_couplings = {
        name: value
        for name, value in fields.known.items()
        if not same_value(value, request.couplings.get(name))
    }
    theory = theory_of_level(request, entry).replace(**its_own_couplings)
    fields = request.in_lattice_units(fields, theory)
    columns = gather_columns(measured_blocks(fields, theory, fields.n, job.devices), fields.n)
    return columns | _user_columns(request, fields)
