"""The kernel, and how well blocked fields match those sampled on the coarse lattice."""

import phi4rg
from experiments.study import Row, Study
from phi4rg.analysis import plots
from phi4rg.analysis.compare import distributions
from phi4rg.engine.blocks import read_blocks
from phi4rg.engine.devices import Devices
from phi4rg.lattice.geometry import orbit
from phi4rg.results.runs import Run
from phi4rg.rg.fit import FITTED, HELD_OUT
from phi4rg.tuning.data import measure_blocked

_SHOWN = ("action_density", "phi4", "m4")


def _tuned(study: Study) -> Run:
    return study.run("tune", "tune", n=study.pick(2500, 25000), seed=1)


def kernel(study: Study) -> None:
    """The paper's kernel beside a fresh fit, and a fit with eta floating."""
    fixed = _tuned(study)
    data = {"input": fixed.path / "fine", "coarse": {"input": fixed.path / "coarse"}}
    floating = study.run("tune-eta", "tune", tune={"float_eta": True}, **data)
    fits = {"tuned": fixed, "eta_floating": floating}
    kernels = {"paper": phi4rg.paper_kernel()} | {name: run.kernel() for name, run in fits.items()}
    kernels["joint_2d"] = phi4rg.load_model("joint-2d").kernel
    rows: list[Row] = [
        {"offset": f"{r[0]} {r[1]}", "multiplicity": len(orbit(r))}
        | {name: float(k.coefficients[index]) for name, k in kernels.items()}
        for index, r in enumerate(kernels["paper"].offsets)
    ]
    study.table("kernel", rows)

    rows = []
    for name, each in kernels.items():
        low, high = phi4rg.spectrum_range(each)
        rows.append({"kernel": name, "min_K": low, "max_K": high, "condition_number": high / low})
        if name in fits:
            report = fits[name].summary["tune"]
            pulls = [row["pull"] or 0 for row in (report["fitted"] | report["held_out"]).values()]
            rows[-1] |= {key: report[key] for key in ("chi2", "eta", "n_tested")}
            rows[-1]["largest_pull"] = max(map(abs, pulls))
    study.table("kernel_fits", rows)


def histograms(study: Study) -> None:
    """Blocked against direct fields at three sizes, on ensembles that no kernel was fitted to."""
    kernels = {"paper": phi4rg.paper_kernel(), "tuned": _tuned(study).kernel()}
    devices, sizes, rows = Devices(), (32, 64, 128), []
    figure, axes = plots.panels(len(sizes), len(_SHOWN), (4.0, 2.9))
    for size, line in zip(sizes, axes.reshape(len(sizes), -1), strict=True):
        fine, direct = study.native(size).fields(), study.native(size // 2).measurements()
        sets, results = {"direct": direct}, {}
        for name, each in kernels.items():
            blocks = read_blocks(fine.read, devices.rows(fine.shape), fine.n)
            sets[name] = measure_blocked(blocks, fine.n, each, phi4rg.Theory(), devices)
            results[name] = phi4rg.compare(sets[name], direct, size // 2, 2)
            for observable in (*FITTED, *HELD_OUT):
                row = results[name][observable]
                rows.append({"fine_L": size, "kernel": name, "observable": observable})
                rows[-1] |= {"blocked": row["first"], "direct": row["second"]}
                rows[-1] |= {key: row[key] for key in ("pull", "width_ratio", "ks")}
        for own, observable in zip(line, _SHOWN, strict=True):
            labels = {"direct": "direct"} | {
                name: "{}: width {width_ratio:.2f}, KS {ks:.3f}".format(name, **x[observable])
                for name, x in results.items()
            }
            plots.draw_histograms(
                own, {labels[k]: distributions(sets[k])[observable] for k in sets}
            )
            own.set(xlabel=observable, title=f"{size} → {size // 2}", ymargin=0.45)
            own.legend(fontsize="x-small", loc="upper right")
    study.table("blocking", rows)
    study.figure("blocking", figure)
