"""Masses and correlators against exact ones: `python -m experiments.masses quick`."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import phi4rg
from experiments.baseline import REFERENCE
from experiments.study import Row, Study, command_line
from phi4rg.analysis import plots

OBLONG = {"L": 32, "T": 128, "kappa": 0.33}
# T, n, and the amplitude of each mass in C(t).
SPECTRA: dict[str, tuple[int, int, Mapping[float, float]]] = {
    "one state": (32, 1000, {0.4: 1}),
    "few fields": (32, 100, {0.4: 1}),
    "heavy": (16, 4000, {1.5: 1}),
    "light": (256, 500, {0.02: 1, 0.1: 0.03, 0.6: 0.02}),
    "a state at 3 masses": (128, 4000, {0.087: 1, 0.26: 0.02, 1.0: 0.01}),
    "a strong state at 3 masses": (64, 4000, {0.2: 1, 0.6: 0.3}),
    "a strong state at 2 masses": (64, 4000, {0.2: 1, 0.4: 0.3}),
}


def gaussian_slices(seed: int, extent: int, n: int, states: Mapping[float, float]) -> np.ndarray:
    """Fields of shape (1, T) whose correlator is exactly a sum of these states."""
    p = 2 * np.pi * np.fft.rfftfreq(extent)
    power = sum(a * math.sinh(m) / (math.cosh(m) - np.cos(p)) for m, a in states.items())
    noise = np.random.default_rng(seed).normal(size=(n, 1, extent))
    return np.fft.irfft(np.fft.rfft(noise) * np.sqrt(power), extent)


def free(study: Study) -> None:
    """The free field, whose specific heat is 1/2. A field h shifts it, and leaves its mass."""
    rows: list[Row] = []
    for seed, (kappa, h) in enumerate([(0.15, 0), (0.23, 0), (0.247, 0), (0.23, 0.05)], 300):
        point = {"lam": 0, "kappa": kappa, "h": h, "L": 32, "T": 64, "n": study.pick(500, 8000)}
        level = study.run(f"free-{kappa}-{h}", "sample", seed=seed, **point).levels[32]
        rows.append({"kappa": kappa, "h": h, "exact": math.acosh(1 / (2 * kappa) - 1)})
        rows[-1] |= {name: level["observables"][name] for name in ("mass", "specific_heat")}
        rows[-1]["window"] = "..".join(map(str, level["mass_fit"]["window"] or "-"))
    study.table("free_masses", rows)


def oblong(study: Study) -> None:
    """The correlator of general.json's 32 x 128 row, by both stages."""
    table = json.loads((REFERENCE / "general.json").read_text())["rows"]
    (exact,) = (row["observables"] for row in table if row.items() >= OBLONG.items())
    given: dict[str, Any] = OBLONG | {"n": study.pick(500, 16000), "cascade": {"root_L": 16}}
    levels: dict[str, Any] = {
        stage: study.run(f"oblong-{stage}", stage, seed=seed, **given).levels[32]
        for seed, stage in enumerate(("sample", "cascade"), 310)
    }
    rows: list[Row] = []
    for t in (int(name[2:]) for name in exact if name.startswith("C_")):
        value, error = exact[f"C_{t}"]
        rows.append({"t": t, "exact": {"value": value, "error": error}})
        for stage, level in levels.items():
            own = rows[-1][stage] = {key: x[t] for key, x in level["correlator"].items()}
            rows[-1][f"{stage}_pull"] = (own["value"] - value) / math.hypot(own["error"], error)
    masses = {stage: level["observables"]["mass"] for stage, level in levels.items()}
    study.table("oblong_correlator", [*rows, {"t": "mass"} | masses])
    figure = plots.two_point(levels["cascade"])
    figure.suptitle(plots.title({"kappa": OBLONG["kappa"], "lam": 1}, 2, (32, 128)))
    study.figure("correlator", figure)


def windows(study: Study) -> None:
    """The pulls of the automatic window, on Gaussian fields with known states."""
    rows, seeds = [], range(10_000, 10_000 + study.pick(10, 200))
    for name, (extent, n, states) in SPECTRA.items():
        fields = (gaussian_slices(seed, extent, n, states) for seed in seeds)
        found = [phi4rg.estimate(phi4rg.two_point(x).mass) for x in fields]
        value, error = np.array([(x["value"], x["error"]) for x in found if x["error"]], float).T
        pulls = (value - min(states)) / error
        rows.append({"spectrum": name, "T": extent, "n": n, "fitted": len(pulls) / len(seeds)})
        rows[-1] |= {"error": np.median(error) / min(states), "mean_pull": pulls.mean()}
        rows[-1]["width"] = pulls.std(ddof=1)
    study.table("mass_pulls", rows)


if __name__ == "__main__":
    command_line(__doc__, {"free": free, "oblong": oblong, "windows": windows})
