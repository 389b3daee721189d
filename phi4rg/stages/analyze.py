"""stage=analyze: measure an ensemble or a run again, compare two, or tabulate a sweep."""

from phi4rg.analysis import plots
from phi4rg.analysis.checks import conclude, verdict
from phi4rg.analysis.checks.others import inherited
from phi4rg.analysis.compare import compare
from phi4rg.analysis.estimates import FEWEST, estimate, observables
from phi4rg.analysis.scaling import binder_crossings, gamma_over_nu
from phi4rg.lattice.couplings import running, spell
from phi4rg.records import LevelEntry, Summary
from phi4rg.runtime.job import Job
from phi4rg.runtime.subjects import measure_input, measure_other, write_tables
from phi4rg.store.runs import Run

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
    same_kappa = len({spell(running(entry)) for entry in entries}) == 1
    if len(entries) > 1 and same_kappa and entries[-1]["n"] >= FEWEST:
        summary["gamma_over_nu"] = estimate(gamma_over_nu({k: x["chi"] for k, x in values.items()}))
        notes.append(_BUILT_IN)
    for entry, columns in levels:
        sets = {"input": columns}
        if other := measure_other(job, entry):
            sets["against"] = other
            entry["comparison"] = compare(columns, other, r.shape(entry["L"]), dim)
            entry["compared_n"] = len(other["m"])
        job.draw(f"histograms-L{entry['L']}", plots.histograms, sets, _SHOWN)
    own = [check for run in runs for check in inherited(run.summary)]
    return summary | verdict(levels, dim, r.theory(entries[-1]["kappa"]), further=own, notes=notes)


def _sweep(job: Job, runs: list[Run]) -> Summary:
    def entry(size: int, run: Run) -> LevelEntry:
        return run.levels[size] | LevelEntry(job=run.path.name)

    def in_order(points: list[tuple[int, Run]]) -> list[tuple[int, Run]]:
        return sorted(points, key=lambda point: (point[0], entry(*point)["kappa"]))

    tops = in_order([(max(run.levels), run) for run in runs])
    # With one L, the smaller levels of the cascades give the other curves.
    one_size = len({size for size, _ in tops}) == 1
    points = in_order([(x, run) for top, run in tops for x in (run.levels if one_size else [top])])
    entries = [entry(*point) for point in points]
    # Jobs with one seed share random numbers, so they count as one ensemble.
    values = [run.observables(size, job.request.ensemble_name) for size, run in points]
    write_tables(job, entries, values)
    u4 = [(e["L"], e["kappa"], x["U4"]) for e, x in zip(entries, values, strict=True)]
    crossings = binder_crossings(u4, job.settings.dim)
    notes = [] if crossings else ["No two sizes cross in U4 within this range of kappa."]
    if crossings and any(run.summary["stage"] == "cascade" for run in runs):
        notes.append(
            "A cascade's couplings are matched around a known kappa_cr, so its Binder crossing "
            "tests consistency; for an independent estimate, sweep L with stage=sample."
        )
    job.draw("sweep", plots.sweep, entries, crossings)
    checks = [x for run in runs for x in inherited(run.summary, f"job {run.path.name}: ")]
    summary = Summary(levels=[entry(*top) for top in tops])
    return (
        summary
        | Summary(sweep={"points": entries, "crossings": crossings})
        | conclude(checks, notes)
    )
