"""stage=analyze: measure an ensemble or a run again, compare two, or tabulate a sweep."""

import os
from pathlib import Path

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.checks.others import inherited
from phi4rg.analysis.compare import compare
from phi4rg.analysis.estimates import observables
from phi4rg.analysis.means import FEWEST, estimate
from phi4rg.analysis.scaling import gamma_over_nu
from phi4rg.lattice.couplings import format_couplings, running_couplings
from phi4rg.lattice.measure import user_observable_names
from phi4rg.records import LevelEntry, Summary
from phi4rg.results.runs import Run
from phi4rg.results.sweeps import Sweep, with_own
from phi4rg.runtime.job import Job
from phi4rg.runtime.subjects import measure_input, measure_jobs, measure_other, write_tables

_SHOWN = ("action_density", "phi2", "phi4", "G10", "m2", "G_pmin")
_BUILT_IN = (
    "gamma/nu is built in: each doubling of a cascade rescales m by the Ising exponent. It tests "
    "the drift, and measures no exponent; for that, sweep L with stage=sample."
)


def run(job: Job) -> Summary:
    """One ensemble or run, or every job beneath a multirun's folder."""
    runs = job.request.runs.get("input", [])
    return _sweep(job, runs) if len(runs) > 1 else _one(job, runs)


def _keep_systematics(entries: list[LevelEntry], run: Run) -> None:
    """Measuring fields again does not change what they may be off by."""
    for entry in entries:
        own = run.levels[entry["L"]]
        if "systematics" in own:
            entry["systematics"] = own["systematics"]
        if "spectra" in own and own["n"] == entry["n"]:
            entry["spectra"] = own["spectra"]
        for name in entry["observables"].keys() & own["observables"].keys():
            entry["observables"][name]["systematic"] = own["observables"][name].get("systematic")


def _one(job: Job, runs: list[Run]) -> Summary:
    r, dim = job.request, job.settings.dim
    levels, notes = measure_input(job)
    entries = [entry for entry, _ in levels]
    for run in runs:
        _keep_systematics(entries, run)
    values = {e["L"]: observables(c, r.shape(e["L"]), dim, r.ensemble_name) for e, c in levels}
    write_tables(job, entries, list(values.values()))
    summary = Summary(levels=entries)
    if runs and (code := runs[0].measured_by):
        summary["code"] = {"measure": code}
    same_kappa = len({format_couplings(running_couplings(entry)) for entry in entries}) == 1
    if len(entries) > 1 and same_kappa and entries[-1]["n"] >= FEWEST:
        summary["gamma_over_nu"] = estimate(gamma_over_nu({k: x["chi"] for k, x in values.items()}))
        notes.append(_BUILT_IN)
    for entry, columns in levels:
        sets = {"input": columns}
        if other := measure_other(job, entry):
            sets["against"] = other
            entry["comparison"] = compare(columns, other, r.shape(entry["L"]), dim)
            entry["compared_n"] = len(other["m"])
        own = [
            k
            for k in user_observable_names(columns)
            if entry["observables"][k]["value"] is not None
        ]
        job.draw(f"histograms-L{entry['L']}", plots.histograms, sets, [*_SHOWN, *own], of=entry)
    if "correlator" in entries[-1]:
        job.draw("correlator", plots.two_point, entries[-1], of=entries[-1])
    theory = r.theory(entries[-1]["kappa"])
    further = [check for run in runs for check in inherited(run.summary)]
    return summary | verdict(levels, dim, theory, further=further, notes=notes)


def _sweep(job: Job, runs: list[Run]) -> Summary:
    folder = Path(job.request["input"])
    if job.request.measure:
        measure_jobs(job, runs)
    sweep, own = Sweep(folder, with_own(runs, job.out, folder)), job.request.ensemble_name
    entry = sweep.summary["sweep"]
    write_tables(job, sweep.points, [point.observables(own) for point in sweep.pooled])
    job.draw("sweep", plots.curves, sweep.summary)
    if "critical" in entry:
        job.draw("collapse", plots.collapse, sweep.summary)
    entry["input"] = Path(os.path.relpath(folder.resolve(), job.out.resolve())).as_posix()
    return sweep.summary
