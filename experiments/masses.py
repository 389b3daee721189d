"""Compare fitted masses and measured correlators with exact ones.

Command: python -m experiments.masses quick
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import phi4rg
from experiments import baseline
from experiments.study import Row, Study, ValueAndError, command_line, pull, value_and_error
from phi4rg.analysis import plots

_FREE_KAPPAS_AND_FIELDS = ((0.15, 0), (0.23, 0), (0.247, 0), (0.23, 0.05))
_OBLONG_POINT: dict[str, Any] = {"L": 32, "T": 128, "kappa": 0.33}


class _Spectrum(NamedTuple):
    """An ensemble of `n` fields of `extent` time slices, and each mass's amplitude in its C(t)."""

    extent: int
    n: int
    amplitudes: Mapping[float, float]


_SPECTRA = {
    "one state": _Spectrum(extent=32, n=1000, amplitudes={0.4: 1}),
    "few fields": _Spectrum(extent=32, n=100, amplitudes={0.4: 1}),
    "heavy": _Spectrum(extent=16, n=4000, amplitudes={1.5: 1}),
    "light": _Spectrum(extent=256, n=500, amplitudes={0.02: 1, 0.1: 0.03, 0.6: 0.02}),
    "a state at 3 masses": _Spectrum(
        extent=128, n=4000, amplitudes={0.087: 1, 0.26: 0.02, 1.0: 0.01}
    ),
    "a strong state at 3 masses": _Spectrum(extent=64, n=4000, amplitudes={0.2: 1, 0.6: 0.3}),
    "a strong state at 2 masses": _Spectrum(extent=64, n=4000, amplitudes={0.2: 1, 0.4: 0.3}),
}


def gaussian_slices(seed: int, extent: int, n: int, states: Mapping[float, float]) -> np.ndarray:
    """Return fields (n, 1, extent) whose correlator is exactly a sum of states.

    `states` gives the amplitude of each mass. On a long lattice C(t) = sum amplitude exp(-mass t).
    """
    momenta = 2 * np.pi * np.fft.rfftfreq(extent)
    power = sum(
        amplitude * math.sinh(mass) / (math.cosh(mass) - np.cos(momenta))
        for mass, amplitude in states.items()
    )
    white_noise = np.random.default_rng(seed).normal(size=(n, 1, extent))
    return np.fft.irfft(np.fft.rfft(white_noise) * np.sqrt(power), extent)


def free_field(study: Study) -> None:
    """Measure the free field's mass, and its specific heat of 1/2. A field h leaves the mass."""
    size = 32
    n = study.pick(500, 8000)
    rows: list[Row] = []
    for seed, (kappa, h) in enumerate(_FREE_KAPPAS_AND_FIELDS, start=300):
        run = study.run(
            f"free-{kappa}-{h}", "sample", lam=0, kappa=kappa, h=h, L=size, T=64, n=n, seed=seed
        )
        level = run.levels[size]
        window = level["mass_fit"]["window"]
        rows.append(
            {
                "kappa": kappa,
                "h": h,
                "exact": math.acosh(1 / (2 * kappa) - 1),
                "mass": level["observables"]["mass"],
                "specific_heat": level["observables"]["specific_heat"],
                "window": "..".join(map(str, window)) if window else "-",
            }
        )
    study.table("free_masses", rows)


def _exact_oblong_correlator() -> dict[int, ValueAndError]:
    """Return C(t) at the times that general.json lists for the oblong lattice."""
    (row,) = [row for row in baseline.general_rows() if _OBLONG_POINT.items() <= row.items()]
    return {
        int(name.removeprefix("C_")): estimate
        for name, estimate in row["observables"].items()
        if name.startswith("C_")
    }


def oblong_correlator(study: Study) -> None:
    """Compare C(t) on a 32 x 128 lattice with general.c's, for direct fields and for a cascade."""
    n = study.pick(500, 16000)
    levels: dict[str, Any] = {}
    for seed, stage in enumerate(("sample", "cascade"), start=310):
        run = study.run(
            f"oblong-{stage}", stage, n=n, seed=seed, cascade={"root_L": 16}, **_OBLONG_POINT
        )
        levels[stage] = run.levels[_OBLONG_POINT["L"]]

    rows = []
    for t, exact in _exact_oblong_correlator().items():
        row: Row = {"t": t, "exact": exact}
        for stage, level in levels.items():
            correlator = level["correlator"]
            row[stage] = value_and_error(correlator["value"][t], correlator["error"][t])
            row[f"{stage}_pull"] = pull(row[stage], exact)
        rows.append(row)
    masses = {stage: level["observables"]["mass"] for stage, level in levels.items()}
    rows.append({"t": "mass"} | masses)
    study.table("oblong_correlator", rows)

    figure = plots.two_point(levels["cascade"])
    shape = (_OBLONG_POINT["L"], _OBLONG_POINT["T"])
    figure.suptitle(plots.title({"kappa": _OBLONG_POINT["kappa"], "lam": 1}, len(shape), shape))
    study.figure("correlator", figure)


def _mass_pulls_row(name: str, spectrum: _Spectrum, seeds: range) -> Row:
    """Fit the mass of one ensemble for each seed, and compare the fits with the lightest state."""
    successful_fits = []
    for seed in seeds:
        fields = gaussian_slices(seed, spectrum.extent, spectrum.n, spectrum.amplitudes)
        mass = phi4rg.estimate(phi4rg.two_point(fields).mass)
        if mass["error"]:
            successful_fits.append(mass)
    values = np.array([mass["value"] for mass in successful_fits], float)
    errors = np.array([mass["error"] for mass in successful_fits], float)
    true_mass = min(spectrum.amplitudes)
    pulls = (values - true_mass) / errors
    return {
        "spectrum": name,
        "T": spectrum.extent,
        "n": spectrum.n,
        "fitted": len(successful_fits) / len(seeds),
        "error": np.median(errors) / true_mass,
        "mean_pull": pulls.mean(),
        "width": pulls.std(ddof=1),
    }


def fit_windows(study: Study) -> None:
    """Test the automatic fit window on Gaussian fields. Its pulls should have mean 0, width 1."""
    seeds = range(10_000, 10_000 + study.pick(10, 200))
    rows = [_mass_pulls_row(name, spectrum, seeds) for name, spectrum in _SPECTRA.items()]
    study.table("mass_pulls", rows)


if __name__ == "__main__":
    command_line(__doc__, {"free": free_field, "oblong": oblong_correlator, "windows": fit_windows})
