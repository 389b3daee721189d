"""stage=tune: fit the smoothing kernel, and test it on fields that the fit did not see."""

from typing import Any

from phi4rg.analysis import plots
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.compare import compare
from phi4rg.drivers.blocks import blocked_columns
from phi4rg.rg.fit import FITTED, HELD_OUT, fit_kernel
from phi4rg.rg.kernel import point_kernel, spectrum_range
from phi4rg.stages.job import Job
from phi4rg.stages.learning import fine_and_coarse
from phi4rg.store.figures import save_figure
from phi4rg.store.kernels import kernel_from_json, kernel_to_json, save_kernel

_LARGEST_PULL = 4.0


def run(job: Job) -> dict[str, Any]:
    """The last `tune.holdout` of both ensembles is kept for the test."""
    r = job.request
    fine, coarse = fine_and_coarse(job, r["n"])
    fine_fitted, coarse_fitted = (d.n - round(r["tune.holdout"] * d.n) for d in (fine, coarse))

    def fit() -> dict[str, Any]:
        job.say(f"Fitting the kernel to {fine_fitted} blocked and {coarse_fitted} direct fields.")
        result = fit_kernel(
            fine.fields[:fine_fitted],
            coarse.fields[:coarse_fitted],
            r.kernel or point_kernel(r["dim"], r["tune.radius"], r["tune.eta"]),
            r["tune.eta"],
            float_eta=r["tune.float_eta"],
            locality=r["tune.locality"],
        )
        return result._asdict() | {"kernel": kernel_to_json(result.kernel)}

    result = job.decide("fit", fit)
    kernel = kernel_from_json(result["kernel"], job.out)
    save_kernel(job.out / "kernel.json", kernel)

    unseen = fine.blocks(job, fine_fitted, fine.n)
    blocked = blocked_columns(unseen, fine.n - fine_fitted, kernel, coarse.theory, job.devices)
    direct = {name: values[coarse_fitted:] for name, values in coarse.columns.items()}
    rows = compare(blocked, direct, r["L"] // 2, r["dim"])
    low, high = spectrum_range(kernel)
    report = {
        "chi2": result["chi2"],
        "eta": {"value": result["eta"], "error": result["eta_error"]},
        "min_K": low,
        "max_K": high,
        "condition_number": high / low,
        "n_tested": len(blocked["m"]),
        "fitted": {name: rows[name] for name in FITTED},
        "held_out": {name: rows[name] for name in HELD_OUT},
    }
    if r["plots"]:
        sets = {"blocked": blocked, "direct": direct}
        save_figure(plots.histograms(sets, (*FITTED, *HELD_OUT)), job.out / "blocking.png")
    checked = verdict([(d.entry, d.columns) for d in (coarse, fine)], r["dim"], r["lam"])
    poor = [name for name in (*FITTED, *HELD_OUT) if abs(rows[name]["pull"] or 0) > _LARGEST_PULL]
    if poor:
        checked["warnings"].append(
            f"blocked and direct means differ by over {_LARGEST_PULL:g} sigma in "
            f"{', '.join(poor)}; check coarse.kappa, or try a larger tune.radius or a smaller "
            "tune.locality"
        )
    return {"levels": [coarse.entry, fine.entry], "tune": report} | checked
