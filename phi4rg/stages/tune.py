"""stage=tune: fit the smoothing kernel, and test it on fields that the fit did not see."""

from typing import Any

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.checks.stages import blocking_matches
from phi4rg.analysis.compare import compare
from phi4rg.jobs.job import Job
from phi4rg.jobs.training_data import fine_and_coarse
from phi4rg.records import Summary, TuneEntry
from phi4rg.rg.fit import FITTED, HELD_OUT, fit_kernel
from phi4rg.rg.kernel import point_kernel, spectrum_range
from phi4rg.store.kernels import kernel_from_json, kernel_to_json, save_kernel
from phi4rg.tuning.data import measure_blocked


def run(job: Job) -> Summary:
    """Fit to the first part of both ensembles, and keep the last `tune.holdout` for the test."""
    dim = job.settings.dim
    options = job.settings.tune
    fine, coarse = fine_and_coarse(job, coarse_n=job.settings.n)
    fine_fitted = fine.n - round(options.holdout * fine.n)
    coarse_fitted = coarse.n - round(options.holdout * coarse.n)

    def fit() -> dict[str, Any]:
        job.say(f"Fitting the kernel to {fine_fitted} blocked and {coarse_fitted} direct fields.")
        result = fit_kernel(
            fine.fields[:fine_fitted],
            coarse.fields[:coarse_fitted],
            start=job.request.kernel or point_kernel(dim, options.radius, options.eta),
            eta=options.eta,
            float_eta=options.float_eta,
            locality=options.locality,
        )
        return result._asdict() | {"kernel": kernel_to_json(result.kernel)}

    fitted = job.decide("fit", fit)
    kernel = kernel_from_json(fitted["kernel"], job.out)
    save_kernel(job.out / "kernel.json", kernel)

    n_tested = fine.n - fine_fitted
    unseen = fine.blocks(fine_fitted, fine.n, job.devices)
    blocked = measure_blocked(unseen, n_tested, kernel, coarse.theory, job.devices)
    direct = {name: column[coarse_fitted:] for name, column in coarse.columns.items()}
    comparison = compare(blocked, direct, coarse.fields.shape, dim)
    lowest, highest = spectrum_range(kernel)
    entry = TuneEntry(
        chi2=fitted["chi2"],
        eta={"value": fitted["eta"], "error": fitted["eta_error"]},
        min_K=lowest,
        max_K=highest,
        condition_number=highest / lowest,
        n_tested=n_tested,
        fitted={name: comparison[name] for name in FITTED},
        held_out={name: comparison[name] for name in HELD_OUT},
    )
    both = {"blocked": blocked, "direct": direct}
    job.draw("blocking", plots.histograms, both, FITTED + HELD_OUT)
    matches = blocking_matches(entry["fitted"] | entry["held_out"])
    checked = verdict([coarse.level, fine.level], dim, fine.theory, further=[matches])
    return Summary(levels=[coarse.entry, fine.entry], tune=entry) | checked
