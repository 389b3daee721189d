"""Fit the blocking kernel, and compare blocked fields with those sampled on the coarse lattice.

Command: python -m experiments.paper quick kernel blocking
"""

from collections.abc import Mapping
from typing import Any

import phi4rg
from experiments.study import Row, Study
from phi4rg.analysis import plots
from phi4rg.analysis.compare import distributions
from phi4rg.engine.blocks import Columns, read_blocks
from phi4rg.engine.devices import Devices
from phi4rg.lattice.geometry import orbit
from phi4rg.results.runs import Run
from phi4rg.rg.fit import FITTED, HELD_OUT
from phi4rg.rg.kernel import Kernel
from phi4rg.tuning.data import measure_blocked

_FINE_SIZES = (32, 64, 128)
_PLOTTED_OBSERVABLES = ("action_density", "phi4", "m4")


def _tuning_run(study: Study) -> Run:
    """Return the fit of a kernel, with eta fixed at its Ising value."""
    return study.run("tune", "tune", n=study.pick(2500, 25000), seed=1)


def _coefficient_rows(kernels: Mapping[str, Kernel]) -> list[Row]:
    """Return a row for each offset of the paper's kernel, with every kernel's coefficient."""
    rows = []
    for index, offset in enumerate(kernels["paper"].offsets):
        row: Row = {"offset": f"{offset[0]} {offset[1]}", "multiplicity": len(orbit(offset))}
        for name, kernel in kernels.items():
            row[name] = float(kernel.coefficients[index])
        rows.append(row)
    return rows


def _fit_quality(run: Run) -> Row:
    report = run.summary["tune"]
    observables = report["fitted"] | report["held_out"]
    return {
        "chi2": report["chi2"],
        "eta": report["eta"],
        "n_tested": report["n_tested"],
        "largest_pull": max(abs(entry["pull"] or 0) for entry in observables.values()),
    }


def kernel_fits(study: Study) -> None:
    """Compare the paper's kernel with a new fit, a fit in which eta floats, and a trained one."""
    eta_fixed = _tuning_run(study)
    eta_floating = study.run(
        "tune-eta",
        "tune",
        tune={"float_eta": True},
        input=eta_fixed.path / "fine",
        coarse={"input": eta_fixed.path / "coarse"},
    )
    fits = {"tuned": eta_fixed, "eta_floating": eta_floating}
    kernels = {
        "paper": phi4rg.paper_kernel(),
        "tuned": eta_fixed.kernel(),
        "eta_floating": eta_floating.kernel(),
        "joint_2d": phi4rg.load_model("joint-2d").kernel,
    }
    study.table("kernel", _coefficient_rows(kernels))

    rows = []
    for name, kernel in kernels.items():
        lowest, highest = phi4rg.spectrum_range(kernel)
        row: Row = {"kernel": name, "min_K": lowest, "max_K": highest}
        row["condition_number"] = highest / lowest
        if name in fits:
            row |= _fit_quality(fits[name])
        rows.append(row)
    study.table("kernel_fits", rows)


def _blocked_measurements(run: Run, kernel: Kernel) -> Columns:
    """Block every field of a critical run with this kernel, and measure the results."""
    devices = Devices()
    fine = run.fields()
    batches = read_blocks(fine.read, devices.rows(fine.shape), fine.n)
    return measure_blocked(batches, fine.n, kernel, phi4rg.Theory(), devices)


def _comparison_rows(fine_size: int, kernel_name: str, comparison: Any) -> list[Row]:
    return [
        {
            "fine_L": fine_size,
            "kernel": kernel_name,
            "observable": observable,
            "blocked": comparison[observable]["first"],
            "direct": comparison[observable]["second"],
            "pull": comparison[observable]["pull"],
            "width_ratio": comparison[observable]["width_ratio"],
            "ks": comparison[observable]["ks"],
        }
        for observable in (*FITTED, *HELD_OUT)
    ]


def _draw_histograms(
    axes: Any,
    observable: str,
    direct: Columns,
    blocked: Mapping[str, Columns],
    comparisons: Mapping[str, Any],
) -> None:
    """Draw one observable's histogram on the direct fields, and on those of each kernel."""
    samples = {"direct": distributions(direct)[observable]}
    for name, columns in blocked.items():
        agreement = comparisons[name][observable]
        label = f"{name}: width {agreement['width_ratio']:.2f}, KS {agreement['ks']:.3f}"
        samples[label] = distributions(columns)[observable]
    plots.draw_histograms(axes, samples)
    axes.set(xlabel=observable, ymargin=0.45)
    axes.legend(fontsize="x-small", loc="upper right")


def blocked_against_direct(study: Study) -> None:
    """Compare blocked and direct fields at three sizes. No kernel was fitted to these ensembles."""
    kernels = {"paper": phi4rg.paper_kernel(), "tuned": _tuning_run(study).kernel()}
    figure, panels = plots.panels(len(_FINE_SIZES), len(_PLOTTED_OBSERVABLES), (4.0, 2.9))
    rows = []
    for size, panel_row in zip(_FINE_SIZES, panels.reshape(len(_FINE_SIZES), -1), strict=True):
        fine_run = study.native(size)
        direct = study.native(size // 2).measurements()
        blocked = {}
        comparisons = {}
        for name, kernel in kernels.items():
            blocked[name] = _blocked_measurements(fine_run, kernel)
            comparisons[name] = phi4rg.compare(blocked[name], direct, size // 2, fine_run.dim)
            rows += _comparison_rows(size, name, comparisons[name])
        for axes, observable in zip(panel_row, _PLOTTED_OBSERVABLES, strict=True):
            _draw_histograms(axes, observable, direct, blocked, comparisons)
            axes.set_title(f"{size} → {size // 2}")
    study.table("blocking", rows)
    study.figure("blocking", figure)
