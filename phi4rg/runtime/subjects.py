"""What stage=analyze looks at, measured again where its fields are there; and its tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from phi4rg.analysis.estimates import estimate
from phi4rg.analysis.summaries import flat_rows
from phi4rg.drivers.blocks import Columns, columns_of
from phi4rg.lattice.couplings import running, same
from phi4rg.lattice.measure import measured_names
from phi4rg.lattice.theory import Action
from phi4rg.records import LevelEntry
from phi4rg.runtime import prerequisites
from phi4rg.runtime.job import Job
from phi4rg.runtime.recording import Recorder
from phi4rg.store.ensembles import Ensemble
from phi4rg.store.exports import write_csv, write_pyerrors


def measure_input(job: Job) -> tuple[list[tuple[LevelEntry, Columns]], list[str]]:
    """Each level of the input, and notes on those that have no fields."""
    r, s, recorder, notes = job.request, job.settings, Recorder(job), []
    sources: dict[int, tuple[Action, int, Ensemble | Columns]] = {}
    if "input" in r.inputs:
        sources[s.L] = (prerequisites.theory(job), s.n, r.inputs["input"])
    for run in r.runs.get("input", []):
        for size, level in run.levels.items():
            usable = run.has_fields(size) and r.has_code
            source = run.fields(size) if usable else run.measurements(size)
            sources[size] = (
                r.theory(**{"h": 0} | running(level)),
                min(level["n"], s.n or level["n"]),
                source,
            )
    streams = []
    for size, (theory, n, source) in sources.items():
        if isinstance(source, Ensemble):
            r.normalize(source, theory)
            recorder.open(r.shape(size), n, measured_names(theory), theory)
            streams.append(recorder.record(size, job.measured(source, theory, recorder.todo[size])))
        else:
            names = [name for name in measured_names(theory) if name in source]
            recorder.open(r.shape(size), n, names, theory)
            recorder.writers[size].table.write(0, np.stack([source[k] for k in names], 1))
            recorder.todo[size][:] = False
            why = "has no stored fields" if r.has_code else "needs potential= to be measured again"
            notes.append(f"L={size} {why}, so its recorded measurements are used.")
    recorder.drain(block for stream in streams for block in stream)
    return [recorder.level(size) for size in sources], notes


def measure_other(job: Job, entry: LevelEntry) -> Columns | None:
    """The measurements of `analyze.against` at this level's size, if it has it."""
    r, size = job.request, entry["L"]
    for run in r.runs.get("analyze.against", []):
        shared = size in run.levels and run.shape(size) == r.shape(size)
        return run.measurements(size) if shared else None
    fields = r.inputs.get("analyze.against")
    if fields is None or fields.shape != r.shape(size):
        return None
    theirs = {k: x for k, x in fields.known.items() if not same(x, r.couplings.get(k))}
    theory = r.theory(**{"h": 0} | running(entry)).replace(**theirs)
    r.normalize(fields, theory)
    return columns_of(job.measured(fields, theory, np.ones(fields.n, bool)), fields.n)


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
