"""stage=tune: fit the smoothing kernel, and test it on fields that the fit did not see."""

from typing import Any

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.checks.others import blocking_matches
from phi4rg.analysis.compare import compare
from phi4rg.drivers.blocks import blocked_columns
from phi4rg.records import Summary, TuneEntry
from phi4rg.rg.fit import FITTED, HELD_OUT, fit_kernel
from phi4rg.rg.kernel import point_kernel, spectrum_range
from phi4rg.runtime.job import Job
from phi4rg.runtime.learning import fine_and_coarse
from phi4rg.store.kernels import kernel_from_json, kernel_to_json, save_kernel


def run(job: Job) -> Summary:
    """The last `tune.holdout` of both ensembles is kept for the test."""
    s, own = job.settings, job.settings.tune
    fine, coarse = fine_and_coarse(job, s.n)
    fine_fitted, coarse_fitted = (d.n - round(own.holdout * d.n) for d in (fine, coarse))

    def fit() -> dict[str, Any]:
        job.say(f"Fitting the kernel to {fine_fitted} blocked and {coarse_fitted} direct fields.")
        start = job.request.kernel or point_kernel(s.dim, own.radius, own.eta)
        data = fine.fields[:fine_fitted], coarse.fields[:coarse_fitted]
        result = fit_kernel(*data, start, own.eta, float_eta=own.float_eta, locality=own.locality)
        return result._asdict() | {"kernel": kernel_to_json(result.kernel)}

    result = job.decide("fit", fit)
    kernel = kernel_from_json(result["kernel"], job.out)
    save_kernel(job.out / "kernel.json", kernel)

    unseen = fine.blocks(job, fine_fitted, fine.n)
    blocked = blocked_columns(unseen, fine.n - fine_fitted, kernel, coarse.theory, job.devices)
    direct = {name: values[coarse_fitted:] for name, values in coarse.columns.items()}
    rows = compare(blocked, direct, coarse.fields.shape, s.dim)
    low, high = spectrum_range(kernel)
    report = TuneEntry(
        chi2=result["chi2"],
        eta={"value": result["eta"], "error": result["eta_error"]},
        min_K=low,
        max_K=high,
        condition_number=high / low,
        n_tested=len(blocked["m"]),
        fitted={name: rows[name] for name in FITTED},
        held_out={name: rows[name] for name in HELD_OUT},
    )
    job.draw(
        "blocking", plots.histograms, {"blocked": blocked, "direct": direct}, FITTED + HELD_OUT
    )
    matches = blocking_matches(report["fitted"] | report["held_out"])
    checked = verdict([coarse.level, fine.level], s.dim, fine.theory, further=[matches])
    return Summary(levels=[coarse.entry, fine.entry], tune=report) | checked
