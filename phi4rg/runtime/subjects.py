"""What stage=analyze looks at, measured again where its fields are there; and its tables."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.analysis.means import estimate
from phi4rg.analysis.summaries import flat_rows
from phi4rg.drivers.blocks import Block, Columns, columns_of
from phi4rg.lattice.couplings import running_couplings, same_value
from phi4rg.lattice.geometry import Shape
from phi4rg.lattice.measure import measured_names, user_observable_names
from phi4rg.lattice.slices import correlator_names
from phi4rg.lattice.theory import Action
from phi4rg.records import LevelEntry
from phi4rg.results.runs import Run
from phi4rg.results.sweeps import measured_again
from phi4rg.runtime import prerequisites
from phi4rg.runtime.job import Job
from phi4rg.runtime.recording import Recorder
from phi4rg.store.ensembles import Ensemble
from phi4rg.store.exports import write_csv, write_pyerrors


def _recorded(job: Job, run: Run, size: int, n: int) -> Columns:
    """A level's own columns, less the user's if another function is to be measured."""
    columns, code = run.measurements(size), job.request.code.get("measure")
    replaced = code and code.checksum != (run.measured_by or {"checksum": ""})["checksum"]
    dropped = user_observable_names(columns) if replaced else []
    return {name: x[:n] for name, x in columns.items() if name not in dropped}


def _reuse(recorder: Recorder, shape: Shape, theory: Action, columns: Columns) -> None:
    known = (*measured_names(theory), *user_observable_names(columns), *correlator_names(shape))
    names = [name for name in known if name in columns]
    recorder.open_table(shape, len(columns["m"]), names, theory)
    recorder.writers[shape[0]].table.write(0, np.stack([columns[name] for name in names], 1))
    recorder.todo[shape[0]][:] = False


def _measure(
    recorder: Recorder, fields: Ensemble, theory: Action, n: int, kept: Columns
) -> Iterator[Block]:
    """The stream that records a level's measurements, with the columns `kept` beside them."""
    job, size = recorder.job, fields.size

    def joined(block: Block) -> Block:
        rows = np.minimum(block.start + np.arange(len(block.fields)), n - 1)
        return block._replace(columns=block.columns | {k: x[rows] for k, x in kept.items()})

    job.request.normalize(fields, theory)
    recorder.open(fields.shape, n, (*measured_names(theory), *kept), theory)
    return recorder.record(size, map(joined, job.measured(fields, theory, recorder.todo[size])))


def measure_input(job: Job) -> tuple[list[tuple[LevelEntry, Columns]], list[str]]:
    """Each level of the input, and notes on those that have no fields."""
    r, s, recorder, notes, streams = job.request, job.settings, Recorder(job), [], []
    if "input" in r.inputs:
        streams.append(_measure(recorder, r.inputs["input"], prerequisites.theory(job), s.n, {}))
    for run in r.runs.get("input", []):
        for size, level in run.levels.items():
            theory, n = (
                r.theory(**{"h": 0} | running_couplings(level)),
                min(level["n"], s.n or level["n"]),
            )
            columns = _recorded(job, run, size, n)
            if run.has_fields(size) and r.has_code:
                kept = (
                    {}
                    if r.measure
                    else {name: columns[name] for name in user_observable_names(columns)}
                )
                streams.append(_measure(recorder, run.fields(size), theory, n, kept))
                continue
            _reuse(recorder, r.shape(size), theory, columns)
            why = "has no stored fields" if r.has_code else "needs potential= to be measured again"
            notes.append(f"L={size} {why}, so its recorded measurements are used.")
    recorder.drain(block for stream in streams for block in stream)
    return [recorder.level(size) for size in recorder.writers], notes


def measure_jobs(job: Job, runs: Sequence[Run]) -> None:
    """Analyse each job of a sweep with the user's observables, where `Sweep` will find them."""
    r = job.request
    given = r.passed_on("measure", "potential", "devices", "block_sites", "cache", "progress")
    for run in runs:
        out = measured_again(job.out, Path(r["input"]), run)
        job.subsidiary(given | {"stage": "analyze", "input": run.path, "out": out, "plots": False})


def measure_other(job: Job, entry: LevelEntry) -> Columns | None:
    """The measurements of `analyze.against` at this level's size, if it has it."""
    r, size = job.request, entry["L"]
    for run in r.runs.get("analyze.against", []):
        shared = size in run.levels and run.shape(size) == r.shape(size)
        if not shared:
            return None
        columns, ours = run.measurements(size), r.code.get("measure")
        # One name from two functions may be two observables.
        theirs, inputs = run.measured_by, [x.measured_by for x in r.runs.get("input", [])]
        checksums = [ours.checksum] if ours else [x["checksum"] for x in inputs if x]
        if theirs and theirs["checksum"] in checksums:
            return columns
        others = user_observable_names(columns)
        columns = {name: x for name, x in columns.items() if name not in others}
        return columns | (_own_columns(job, run.fields(size)) if run.has_fields(size) else {})
    fields = r.inputs.get("analyze.against")
    if fields is None or fields.shape != r.shape(size):
        return None
    stated = {k: x for k, x in fields.known.items() if not same_value(x, r.couplings.get(k))}
    theory = r.theory(**{"h": 0} | running_couplings(entry)).replace(**stated)
    r.normalize(fields, theory)
    blocks = job.measured(fields, theory, np.ones(fields.n, bool))
    return columns_of(blocks, fields.n) | _own_columns(job, fields)


def _own_columns(job: Job, fields: Ensemble) -> Columns:
    if not (measure := job.request.measure):
        return {}
    rows = np.concatenate([measure(piece) for piece in fields.pieces()])
    return dict(zip(measure.names(fields.shape), rows.T, strict=True))


def write_tables(
    job: Job, entries: Sequence[LevelEntry], values: Sequence[Mapping[str, Any]]
) -> None:
    """The levels as a table, and their `pyerrors.Obs`, each tagged with its job, size and name."""
    write_csv(job.out / "observables.csv", flat_rows(entries))
    finite = {
        f"{entry.get('job', '')}/L{entry['L']}/{name}".lstrip("/"): x
        for entry, own in zip(entries, values, strict=True)
        for name, x in own.items()
        if estimate(x)["error"] is not None
    }
    if finite:
        write_pyerrors(job.out / "observables.json.gz", finite)
