"""stage=analyze: measure an ensemble or a run again, compare two, or tabulate a sweep."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.checks.stages import inherited_checks
from phi4rg.analysis.compare import add_systematic_errors, compare
from phi4rg.analysis.estimates import observables
from phi4rg.analysis.means import FEWEST_SAMPLES, estimate
from phi4rg.analysis.scaling import gamma_over_nu
from phi4rg.analysis.summaries import flat_rows
from phi4rg.engine.blocks import Columns
from phi4rg.jobs.job import Job
from phi4rg.jobs.remeasuring import measure_input, measure_jobs, measure_other, theory_of_level
from phi4rg.lattice.array_entries import without_array_entries
from phi4rg.lattice.couplings import couplings_in, format_couplings
from phi4rg.lattice.measure import user_observable_names
from phi4rg.records import LevelEntry, Summary
from phi4rg.results.runs import Run
from phi4rg.results.sweeps import Sweep, with_remeasured_observables
from phi4rg.store.exports import write_csv, write_pyerrors

_IN_HISTOGRAMS = ("action_density", "phi2", "phi4", "G10", "m2", "G_pmin")
_EXPONENT_IS_BUILT_IN = (
    "gamma/nu is built in: each doubling of a cascade rescales m by its class's exponent. It "
    "tests the drift, and measures no exponent; for that, sweep L with stage=sample."
)


def run(job: Job) -> Summary:
    """Analyse a file of fields, one run, or every job beneath a multirun's folder."""
    runs = job.request.runs.get("input", ())
    if len(runs) > 1:
        return _analyze_sweep(job, runs)
    return _analyze_one(job, runs[0] if runs else None)


def _analyze_one(job: Job, source: Run | None) -> Summary:
    """Analyse the input. `source` is the run that it is, or None for a file of fields."""
    request = job.request
    dim = job.settings.dim
    levels, notes = measure_input(job)
    entries = [entry for entry, _ in levels]
    top = entries[-1]
    summary = Summary(levels=entries)
    if source:
        _keep_systematics(entries, source)
    if source and source.measured_by:
        summary["code"] = {"measure": source.measured_by}

    by_size = {
        entry["L"]: observables(columns, request.shape(entry["L"]), dim, request.ensemble_name)
        for entry, columns in levels
    }
    _write_tables(job, entries, list(by_size.values()))
    distinct_couplings = {format_couplings(couplings_in(entry)) for entry in entries}
    has_chi = "chi" in top["observables"] and top["n"] >= FEWEST_SAMPLES
    if len(entries) > 1 and len(distinct_couplings) == 1 and has_chi:
        chi_by_size = {size: means["chi"] for size, means in by_size.items()}
        summary["gamma_over_nu"] = estimate(gamma_over_nu(chi_by_size))
        notes.append(_EXPONENT_IS_BUILT_IN)

    for entry, columns in levels:
        _compare_and_draw(job, entry, columns)
    job.draw_measurements(top)
    further = inherited_checks(source.summary) if source else []
    return summary | verdict(
        levels, dim, request.theory(top["kappa"]), further=further, notes=notes
    )


def _keep_systematics(entries: list[LevelEntry], source: Run) -> None:
    """Copy the systematic errors: measuring fields again does not change what they are off by."""
    for entry in entries:
        original = source.levels[entry["L"]]
        if "systematics" in original:
            entry["systematics"] = original["systematics"]
            if "kappa_cr_effect" in original:
                entry["kappa_cr_effect"] = original["kappa_cr_effect"]
        if "spectra" in original and original["n"] == entry["n"]:
            entry["spectra"] = original["spectra"]
        for name in entry["observables"].keys() & original["observables"].keys():
            systematic = original["observables"][name].get("systematic")
            entry["observables"][name]["systematic"] = systematic


def _compare_and_draw(job: Job, entry: LevelEntry, columns: Columns) -> None:
    """Add a level's comparison with `analyze.against`, if there is one, and draw its histograms."""
    size = entry["L"]
    ensembles = {"input": columns}
    other = measure_other(job, entry)
    if other:
        ensembles["against"] = other
        request = job.request
        entry["comparison"] = compare(columns, other, request.shape(size), job.settings.dim)
        other_runs = request.runs.get("analyze.against")
        other_entry = other_runs[0].levels[size] if other_runs else None
        is_even = theory_of_level(request, entry).even
        add_systematic_errors(entry["comparison"], entry, other_entry, is_even=is_even)
        entry["compared_n"] = len(other["m"])
    user_names = [
        name
        for name in without_array_entries(user_observable_names(columns))
        if name in entry["observables"] and entry["observables"][name]["value"] is not None
    ]
    names = [*_IN_HISTOGRAMS, *user_names]
    job.draw(f"histograms-L{size}", plots.histograms, ensembles, names, of=entry)


def _analyze_sweep(job: Job, runs: Sequence[Run]) -> Summary:
    request = job.request
    folder = Path(request["input"])
    if request.measure:
        measure_jobs(job, runs)
    sweep = Sweep(folder, with_remeasured_observables(runs, job.out, folder))
    means = [point.observables(request.ensemble_name) for point in sweep.pooled]
    _write_tables(job, sweep.points, means)
    entry = sweep.summary["sweep"]
    job.draw("sweep", plots.curves, sweep.summary)
    if "critical" in entry or "delta" in entry:
        job.draw("collapse", plots.collapse, sweep.summary)
    entry["input"] = Path(os.path.relpath(folder.resolve(), job.out.resolve())).as_posix()
    return sweep.summary


def _write_tables(
    job: Job, entries: Sequence[LevelEntry], means: Sequence[Mapping[str, Any]]
) -> None:
    """Write the levels as a table, and their `pyerrors.Obs`, tagged with job, size and name."""
    write_csv(job.out / "observables.csv", flat_rows(entries))
    tagged = {}
    for entry, by_name in zip(entries, means, strict=True):
        for name, mean in by_name.items():
            if estimate(mean)["error"] is not None:
                tagged[f"{entry.get('job', '')}/L{entry['L']}/{name}".lstrip("/")] = mean
    if tagged:
        write_pyerrors(job.out / "observables.json.gz", tagged)
