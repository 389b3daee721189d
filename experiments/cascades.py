"""What the paper shows of its cascades: the tower, the invariants, m, and gamma / nu."""

from typing import Any

import numpy as np

import phi4rg
from experiments.study import Row, Study
from phi4rg.analysis import plots
from phi4rg.results.runs import Run
from phi4rg.store.levels import level_folder, read_previews


def wide(study: Study) -> Run:
    """Many of the paper's cascades, some continued with 50 cluster updates at every level."""
    size, n = study.pick((64, 300), (128, 4000))
    checked = {"cluster_sweeps": 50, "cluster_n": study.pick(100, 1024)}
    return study.run("wide", "cascade", "paper", L=size, n=n, seed=2, cascade=checked, store="none")


def tall(study: Study) -> Run:
    """Fewer of the paper's cascades, to L=2048."""
    n, fewer = study.pick((64, {256: 16, 512: 2}), (128, {512: 64, 1024: 16}))
    settings = {"L": 2048, "n": n, "seed": 3, "cascade": {"n_at": fewer}, "store": "none"}
    return study.run("tall", "cascade", "paper", **settings)


def default(study: Study) -> Run:
    """This package's default cascade, to L=2048."""
    n, fewer = study.pick((256, {512: 16, 1024: 6}), (8000, {512: 1024, 1024: 256, 2048: 128}))
    settings = {"L": 2048, "n": n, "seed": 4, "cascade": {"n_at": fewer}, "store": "none"}
    return study.run("default", "cascade", **settings)


def _paper_levels(study: Study) -> dict[int, Run]:
    """For each size, the run that has the most of the paper's cascades."""
    return {size: run for run in (tall(study), wide(study)) for size in run.levels}


def tower(study: Study) -> None:
    """Two cascades from L=16 to 2048."""
    run = tall(study)
    pictures = {size: read_previews(level_folder(run.path, size)) for size in run.levels}
    study.figure("tower", plots.tower(pictures))


def invariants(study: Study) -> None:
    """U4 and xi / L at every level, with their distance from the Ising values."""
    runs = {
        "paper cascade": _paper_levels(study),
        "default cascade": dict.fromkeys(default(study).levels, default(study)),
        "native": {size: study.native(size) for size in (16, 32, 64, 128)},
    }
    sets: dict[str, list[Any]] = {
        name: [run.levels[size] for size, run in each.items()] for name, each in runs.items()
    }
    sets["paper cascade + 50 cluster"] = [
        {"L": size} | x["cluster"] for size, x in wide(study).levels.items() if "cluster" in x
    ]
    rows: list[Row] = []
    for name, levels in sets.items():
        for level in levels:
            rows.append({"ensemble": name, "L": level["L"], "n": level["n"]})
            for key in ("U4", "xi_over_L"):
                x, ising = level["observables"][key], getattr(phi4rg.ISING[2], key)
                distance = (x["value"] - ising) / x["error"] if x["error"] else None
                rows[-1] |= {key: x, f"{key}_sigmas": distance}
            rows[-1] |= {key: level["observables"][key] for key in ("chi", "action_density")}
            if name in runs:
                m = runs[name][level["L"]].measurements(level["L"])["m"]
                rows[-1]["positive_m"] = float(np.mean(m > 0))
    study.table("invariants", rows)
    study.figure("invariants", plots.invariants(sets))


def magnetization(study: Study) -> None:
    """The two peaks of m L^(1/8) at each level."""
    levels, edges = _paper_levels(study), np.linspace(-1.4, 1.4, 29)
    figure, axes = plots.panels(2, 4, (3.0, 2.4))
    for own, (size, run) in zip(axes, levels.items(), strict=True):
        shown = {"paper": run} | ({"default": default(study)} if size >= 64 else {})
        for name, each in shown.items():
            scaled = each.measurements(size)["m"] * size**0.125
            density = np.histogram(scaled, edges, density=True)[0]
            own.stairs(density, edges, label=f"{name}, n={len(scaled)}")
        own.set(title=f"$L={size}$", xlabel="$m L^{1/8}$", ylim=(0, max(2.1, own.get_ylim()[1])))
        own.legend(fontsize="x-small", loc="upper center")
    study.figure("magnetization", figure)


def first(run: Run, size: int, n: int) -> dict[str, Any]:
    """The observables of the first `n` cascades at one level."""
    columns = {name: values[:n] for name, values in run.measurements(size).items()}
    return phi4rg.observables(columns, size, run.dim)


def exponent(study: Study) -> None:
    """gamma / nu, exactly 7/4, from the cascades that reach every level of the fit."""
    rows: list[Row] = []
    for name, run, top in (
        ("paper", wide(study), max(wide(study).levels)),
        ("paper", tall(study), study.pick(256, 2048)),
        ("default", default(study), 256),
        ("default", default(study), 2048),
    ):
        n, sizes = run.levels[top]["n"], [size for size in run.levels if size <= top]
        slope = phi4rg.gamma_over_nu({size: first(run, size, n)["chi"] for size in sizes})
        rows.append({"cascade": name, "from_L": sizes[0], "to_L": top, "n": n})
        rows[-1]["gamma_over_nu"] = phi4rg.estimate(slope)
    study.table("gamma_over_nu", rows)
