"""What stage=analyze looks at, measured again where its fields are there; and its tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from phi4rg.analysis.estimates import estimate
from phi4rg.analysis.summaries import flat_rows
from phi4rg.drivers.blocks import Columns, columns_of
from phi4rg.lattice.measure import MEASURED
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
            source = run.fields(size) if run.has_fields(size) else run.measurements(size)
            sources[size] = (r.theory(level["kappa"]), min(level["n"], s.n or level["n"]), source)
    streams = []
    for size, (theory, n, source) in sources.items():
        if isinstance(source, Ensemble):
            recorder.open(r.shape(size), n, MEASURED, theory)
            streams.append(recorder.record(size, job.measured(source, theory, recorder.todo[size])))
        else:
            names = [name for name in MEASURED if name in source]
            recorder.open(r.shape(size), n, names, theory)
            recorder.writers[size].table.write(0, np.stack([source[k] for k in names], 1))
            recorder.todo[size][:] = False
            notes.append(f"L={size} has no stored fields, so its recorded measurements are used.")
    recorder.drain(block for stream in streams for block in stream)
    return [recorder.level(size) for size in sources], notes


def measure_other(job: Job, entry: LevelEntry) -> Columns | None:
    """The measurements of `analyze.against` at this level's size, if it has it."""
    r, size = job.request, entry["L"]
    for run in r.runs.get("analyze.against", []):
        return run.measurements(size) if size in run.levels else None
    fields = r.inputs.get("analyze.against")
    if fields is None or fields.size != size:
        return None
    theory = r.theory(entry["kappa"]).replace(**fields.couplings)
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
