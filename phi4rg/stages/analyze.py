"""stage=analyze: measure an ensemble or a run again, compare two, or tabulate a sweep."""

from typing import Any

import numpy as np

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.compare import compare
from phi4rg.analysis.estimates import FEWEST, estimate, observables
from phi4rg.analysis.scaling import binder_crossings, gamma_over_nu
from phi4rg.analysis.summaries import flat_rows, level_entry
from phi4rg.drivers.blocks import Columns, columns_of, measure_blocks, read_blocks
from phi4rg.lattice.measure import MEASURED
from phi4rg.lattice.theory import Theory
from phi4rg.stages import prerequisites
from phi4rg.stages.job import Job
from phi4rg.stages.recording import Recorder
from phi4rg.store.ensembles import Ensemble
from phi4rg.store.exports import write_csv, write_pyerrors
from phi4rg.store.figures import save_figure
from phi4rg.store.runs import Run

_SHOWN = ("action_density", "phi2", "phi4", "G10", "m2", "G_pmin")


def _measured(job: Job, fields: Ensemble, theory: Theory, wanted: np.ndarray) -> Any:
    rows = job.devices.block_rows(fields.size, fields.dim)
    devices = job.devices.at_most(-(-len(wanted) // rows))
    return measure_blocks(read_blocks(fields.read, rows, wanted), theory, devices)


def _subject(job: Job) -> tuple[list[tuple[dict[str, Any], Columns]], list[str]]:
    """Each level of the input, measured again if its fields are there; and notes on the others."""
    r, recorder, notes = job.request, Recorder(job), []
    sources: dict[int, tuple[float, int, Ensemble | Columns]] = {}
    if "input" in r.inputs:
        sources[r["L"]] = (prerequisites.kappa(job), r["n"], r.inputs["input"])
    for run in r.runs.get("input", []):
        for size, level in run.levels.items():
            source = run.fields(size) if run.has_fields(size) else run.measurements(size)
            sources[size] = (level["kappa"], min(level["n"], r.optional("n") or level["n"]), source)
    streams = []
    for size, (kappa, n, source) in sources.items():
        recorder.open(size, n, MEASURED, {"kappa": kappa})
        if isinstance(source, Ensemble):
            blocks = _measured(job, source, job.theory(kappa), recorder.todo[size])
            streams.append(recorder.record(size, blocks))
        else:
            recorder.writers[size].table.write(0, np.stack([source[k] for k in MEASURED], 1))
            recorder.todo[size][:] = False
            notes.append(f"L={size} has no stored fields, so its recorded measurements are used.")
    recorder.drain(block for stream in streams for block in stream)
    levels = []
    for size, (kappa, _, _) in sources.items():
        columns, seconds = recorder.columns(size), recorder.seconds(size)
        levels.append((level_entry(columns, size, r["dim"], kappa, seconds=seconds), columns))
    return levels, notes


def _other(job: Job, size: int, kappa: float) -> Columns | None:
    """The measurements of `analyze.against` at this size, if it has it."""
    r = job.request
    for run in r.runs.get("analyze.against", []):
        return run.measurements(size) if size in run.levels else None
    fields = r.inputs.get("analyze.against")
    if fields is None or fields.size != size:
        return None
    theory = job.theory(kappa)._replace(**fields.couplings)
    return columns_of(_measured(job, fields, theory, np.ones(fields.n, bool)), fields.n)


def _export(job: Job, entries: list[dict[str, Any]], named: dict[str, dict[str, Any]]) -> None:
    write_csv(job.out / "observables.csv", flat_rows(entries))
    flat = {f"{level}/{name}": x for level, values in named.items() for name, x in values.items()}
    finite = {name: x for name, x in flat.items() if estimate(x)["error"] is not None}
    if finite:
        write_pyerrors(job.out / "observables.json.gz", finite)


def _one(job: Job) -> dict[str, Any]:
    r = job.request
    levels, notes = _subject(job)
    entries = [entry for entry, _ in levels]
    values = {e["L"]: observables(c, e["L"], r["dim"], r.ensemble_name) for e, c in levels}
    _export(job, entries, {f"L{size}": x for size, x in values.items()})
    summary = {"levels": entries} | verdict(levels, r["dim"], r["lam"])
    summary["notes"] += notes
    for run in r.runs.get("input", []):
        summary["warnings"] = list(dict.fromkeys(summary["warnings"] + run.summary["warnings"]))
    same_kappa = len({entry["kappa"] for entry in entries}) == 1
    if len(entries) > 1 and same_kappa and entries[-1]["n"] >= FEWEST:
        slope = gamma_over_nu({size: x["chi"] for size, x in values.items()})
        summary["gamma_over_nu"] = estimate(slope)
    for entry, columns in levels:
        if other := _other(job, entry["L"], entry["kappa"]):
            entry["comparison"] = compare(columns, other, entry["L"], r["dim"])
        if r["plots"]:
            sets = {"input": columns} | ({"against": other} if other else {})
            save_figure(plots.histograms(sets, _SHOWN), job.out / f"histograms-L{entry['L']}.png")
    return summary


def _sweep(job: Job, runs: list[Run]) -> dict[str, Any]:
    r = job.request
    last = sorted(
        ((max(run.levels), run) for run in runs), key=lambda x: (x[0], x[1].levels[x[0]]["kappa"])
    )
    # With one L, the smaller levels of the cascades give the other curves.
    one_size = len({size for size, _ in last}) == 1
    points = [(size, run) for top, run in last for size in (run.levels if one_size else [top])]
    points.sort(key=lambda point: (point[0], point[1].levels[point[0]]["kappa"]))
    entries: list[dict[str, Any]] = [
        run.levels[size] | {"job": run.path.name} for size, run in points
    ]
    # Jobs with one seed share random numbers, so they count as one ensemble.
    values = [run.observables(size, r.ensemble_name) for size, run in points]
    _export(
        job, entries, {f"{e['job']}/L{e['L']}": x for e, x in zip(entries, values, strict=True)}
    )
    u4 = [(e["L"], e["kappa"], x["U4"]) for e, x in zip(entries, values, strict=True)]
    crossings = binder_crossings(u4, r["dim"])
    notes = [] if crossings else ["No two sizes cross in U4 within this range of kappa."]
    if crossings and any(run.summary["stage"] == "cascade" for run in runs):
        notes.append(
            "A cascade's couplings are matched around a known kappa_cr, so its Binder crossing "
            "tests consistency; for an independent estimate, sweep L with stage=sample."
        )
    if r["plots"]:
        save_figure(plots.sweep(entries, crossings), job.out / "sweep.png")
    warnings = [f"job {run.path.name}: {text}" for run in runs for text in run.summary["warnings"]]
    tops = [run.levels[size] | {"job": run.path.name} for size, run in last]
    sweep = {"points": entries, "crossings": crossings}
    return {"levels": tops, "sweep": sweep, "notes": notes, "warnings": warnings}


def run(job: Job) -> dict[str, Any]:
    """One ensemble or run, or every job beneath a multirun's folder."""
    runs = job.request.runs.get("input", [])
    return _sweep(job, runs) if len(runs) > 1 else _one(job)
