"""Measure what the paper shows of its cascades: the fields, the invariants, m, and gamma / nu.

Command: python -m experiments.paper quick tower invariants magnetization exponent
"""

from typing import Any

import numpy as np

import phi4rg
from experiments.study import Row, Study
from phi4rg.analysis import plots
from phi4rg.results.runs import Run
from phi4rg.rg.universality import universality_class
from phi4rg.store.levels import level_folder, read_previews

_ISING = universality_class(2)
_NATIVE_SIZES = (16, 32, 64, 128)


def wide_paper_run(study: Study) -> Run:
    """Run many of the paper's cascades. At every level, some go on for 50 cluster updates."""
    return study.run(
        "wide",
        "cascade",
        "paper",
        L=study.pick(64, 128),
        n=study.pick(300, 4000),
        seed=2,
        cascade={"cluster_sweeps": 50, "cluster_n": study.pick(100, 1024)},
        store="none",
    )


def tall_paper_run(study: Study) -> Run:
    """Run a few of the paper's cascades, up to L=2048."""
    return study.run(
        "tall",
        "cascade",
        "paper",
        L=2048,
        n=study.pick(64, 128),
        seed=3,
        cascade={"n_at": study.pick({256: 16, 512: 2}, {512: 64, 1024: 16})},
        store="none",
    )


def default_run(study: Study) -> Run:
    """Run this package's default cascade, up to L=2048."""
    return study.run(
        "default",
        "cascade",
        L=2048,
        n=study.pick(256, 8000),
        seed=4,
        cascade={"n_at": study.pick({512: 16, 1024: 6}, {512: 1024, 1024: 256, 2048: 128})},
        store="none",
    )


def _paper_runs_by_size(study: Study) -> dict[int, Run]:
    """Return, for each size, the run that has the most of the paper's cascades there."""
    tall = tall_paper_run(study)
    wide = wide_paper_run(study)
    return dict.fromkeys(tall.levels, tall) | dict.fromkeys(wide.levels, wide)


def tower(study: Study) -> None:
    """Draw the fields of two cascades, from L=16 to 2048."""
    run = tall_paper_run(study)
    pictures = {size: read_previews(level_folder(run.path, size)) for size in run.levels}
    study.figure("tower", plots.tower(pictures))


def _invariants_row(ensemble: str, level: Any) -> Row:
    """Return one level's observables, with the distance of U4 and xi / L from Ising in errors."""
    observables = level["observables"]
    row: Row = {"ensemble": ensemble, "L": level["L"], "n": level["n"]}
    for name in ("U4", "xi_over_L"):
        estimate = observables[name]
        row[name] = estimate
        if estimate["error"]:
            row[f"{name}_sigmas"] = (estimate["value"] - getattr(_ISING, name)) / estimate["error"]
        else:
            row[f"{name}_sigmas"] = None
    row["chi"] = observables["chi"]
    row["action_density"] = observables["action_density"]
    return row


def invariants(study: Study) -> None:
    """Compare U4 and xi / L at every level with their Ising values."""
    default = default_run(study)
    runs_by_ensemble = {
        "paper cascade": _paper_runs_by_size(study),
        "default cascade": dict.fromkeys(default.levels, default),
        "native": {size: study.native(size) for size in _NATIVE_SIZES},
    }
    levels_by_ensemble: dict[str, list[Any]] = {}
    rows = []
    for ensemble, runs in runs_by_ensemble.items():
        levels_by_ensemble[ensemble] = [run.levels[size] for size, run in runs.items()]
        for size, run in runs.items():
            row = _invariants_row(ensemble, run.levels[size])
            row["positive_m"] = float(np.mean(run.measurements(size)["m"] > 0))
            rows.append(row)

    continued = "paper cascade + 50 cluster"
    levels_by_ensemble[continued] = [
        {"L": size} | level["cluster"]
        for size, level in wide_paper_run(study).levels.items()
        if "cluster" in level
    ]
    rows += [_invariants_row(continued, level) for level in levels_by_ensemble[continued]]
    study.table("invariants", rows)
    study.figure("invariants", plots.invariants(levels_by_ensemble))


def magnetization(study: Study) -> None:
    """Draw the histogram of m L^(1/8) at each level. Its two peaks should not depend on L."""
    paper_runs = _paper_runs_by_size(study)
    default = default_run(study)
    bin_edges = np.linspace(-1.4, 1.4, 29)
    figure, panels = plots.panels(2, 4, (3.0, 2.4))
    for axes, (size, paper_run) in zip(panels, paper_runs.items(), strict=True):
        runs = {"paper": paper_run}
        if size in default.levels:
            runs["default"] = default
        for name, run in runs.items():
            scaled_m = run.measurements(size)["m"] * size**_ISING.field_dimension
            density, _ = np.histogram(scaled_m, bin_edges, density=True)
            axes.stairs(density, bin_edges, label=f"{name}, n={len(scaled_m)}")
        _, top = axes.get_ylim()
        axes.set(title=f"$L={size}$", xlabel="$m L^{1/8}$", ylim=(0, max(2.1, top)))
        axes.legend(fontsize="x-small", loc="upper center")
    study.figure("magnetization", figure)


def _chi_of_first(run: Run, size: int, n: int) -> Any:
    """Return chi of the first `n` cascades at one level, as a `pyerrors.Obs`."""
    columns = {name: values[:n] for name, values in run.measurements(size).items()}
    return phi4rg.observables(columns, size, run.dim)["chi"]


def _exponent_row(name: str, run: Run, top_size: int) -> Row:
    """Fit chi ~ L^(gamma / nu) up to `top_size`, on the cascades that reach that size."""
    n = run.levels[top_size]["n"]
    sizes = [size for size in run.levels if size <= top_size]
    slope = phi4rg.gamma_over_nu({size: _chi_of_first(run, size, n) for size in sizes})
    return {
        "cascade": name,
        "from_L": sizes[0],
        "to_L": top_size,
        "n": n,
        "gamma_over_nu": phi4rg.estimate(slope),
    }


def susceptibility_exponent(study: Study) -> None:
    """Measure gamma / nu, whose exact value is 7/4."""
    wide = wide_paper_run(study)
    tall = tall_paper_run(study)
    default = default_run(study)
    rows = [
        _exponent_row("paper", wide, top_size=max(wide.levels)),
        _exponent_row("paper", tall, top_size=study.pick(256, 2048)),
        _exponent_row("default", default, top_size=256),
        _exponent_row("default", default, top_size=2048),
    ]
    study.table("gamma_over_nu", rows)
