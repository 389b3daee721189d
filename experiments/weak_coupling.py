"""Test running ladders against tuned.c, and their critical points against published ones.

The actions are given in the mass convention with the half, where quartic = lambda / 4. The parts
`cost` and `start` take times, so run nothing else beside them.

Command: python -m experiments.weak_coupling quick
"""

import itertools
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import phi4rg
from experiments import exact, timing, yardstick
from experiments.actions import CRITICAL_PRESET
from experiments.study import Row, Study, command_line, deviation_rows, pull, value_and_error
from phi4rg.results.runs import Run

_FIRST_SEED = 4100
_FIRST_EXACT_SEED = 4200
_FIRST_SHORT_OCTAVE = 3


class _Point(NamedTuple):
    """A lattice and an action, at which `n` cascades are compared with as many exact fields."""

    dim: int
    L: int
    mass2: float
    quartic: float
    n: int

    @property
    def settings(self) -> dict[str, Any]:
        action = {"mass2": self.mass2, "quartic": self.quartic, "half": True}
        return {"dim": self.dim, "L": self.L} | action

    @property
    def theory(self) -> phi4rg.Theory:
        return phi4rg.from_mass(self.mass2, self.quartic, self.dim, half=True)[0]


# No model was trained at any of these couplings. A point's seeds follow from its position.
_POINTS = {
    "lambda0.5": _Point(dim=2, L=256, mass2=-0.7210, quartic=0.125, n=4000),
    "lambda0.1": _Point(dim=2, L=256, mass2=-0.18424, quartic=0.025, n=4000),
    "lambda0.25": _Point(dim=2, L=256, mass2=-0.4035, quartic=0.0625, n=4000),
    "lambda1": _Point(dim=2, L=256, mass2=-1.2724, quartic=0.25, n=4000),
    "lambda0.5-symmetric": _Point(dim=2, L=256, mass2=-0.705, quartic=0.125, n=2000),
    "lambda0.5-broken": _Point(dim=2, L=256, mass2=-0.727, quartic=0.125, n=2000),
    "3d-model-a": _Point(dim=3, L=64, mass2=-2.28587, quartic=1.0, n=2000),
    "3d-lambda1": _Point(dim=3, L=64, mass2=-0.6668, quartic=0.25, n=2000),
    "3d-lambda16": _Point(dim=3, L=64, mass2=-7.2539, quartic=4.0, n=2000),
}
_TIMED_POINTS = ("lambda0.5", "lambda0.1", "3d-model-a")
_UPDATES_BETWEEN_EXACT_FIELDS = 24

# The critical mass2 by lambda, from D. Schaich and W. Loinaz, arXiv:0902.0045.
_PUBLISHED_MASS2 = {1.0: -1.2724, 0.5: -0.7210}
_SWEPT_SIZES = (32, 64, 128)
_HALF_WIDTH_OF_SWEEP = 0.008  # of mass2, in units of lambda


def _cascade(study: Study, name: str) -> Run:
    point = _POINTS[name]
    return study.run(
        f"weak-{name}",
        "cascade",
        n=study.pick(point.n // 20, point.n),
        seed=_FIRST_SEED + list(_POINTS).index(name),
        store="none",
        **point.settings,
    )


def _exact_spectra(study: Study, name: str) -> Any:
    point = _POINTS[name]
    kappa, lam = point.theory
    skip = _UPDATES_BETWEEN_EXACT_FIELDS
    sampled = exact.Point(point.dim, point.L, float(kappa), point.n, skip, float(lam))
    seed = _FIRST_EXACT_SEED + list(_POINTS).index(name)
    return study.cached(f"exact-{name}", exact.spectra_with_the_whole_action, study, sampled, seed)


def _rows_of_point(study: Study, name: str) -> list[Row]:
    """Return the cascade's deviation from tuned.c, in a row for each quantity of spectra.py."""
    top = _cascade(study, name).levels[_POINTS[name].L]
    return [{"point": name} | row for row in deviation_rows(top, _exact_spectra(study, name))]


def _is_short_octave(quantity: str) -> bool:
    octave = quantity.partition("_")[2]
    return octave.isdigit() and int(octave) >= _FIRST_SHORT_OCTAVE


def against_exact(study: Study) -> None:
    """Compare the default cascade with tuned.c at each point, in every quantity."""
    all_rows = []
    summaries = []
    for name in _POINTS:
        run = _cascade(study, name)
        rows = _rows_of_point(study, name)
        worst = max(rows, key=lambda row: abs(row["total_pull"]))
        systematic = {row["quantity"]: row["systematic_percent"] for row in rows}
        in_short_octaves = [x for quantity, x in systematic.items() if _is_short_octave(quantity)]
        all_rows += rows
        summaries.append(
            {
                "point": name,
                "lams": " ".join(f"{run.couplings(size)['lam']:.3g}" for size in run.levels),
                "worst": worst["quantity"],
                "total_pull": worst["total_pull"],
                "chi_systematic_percent": systematic["chi"],
                "short_octaves_systematic_percent": max(in_short_octaves),
                "warnings": len(run.summary["warnings"]),
            }
        )
    study.table("weak_spectra", all_rows)
    study.table("weak_spectra_worst", summaries)


def _critical_mass_of_sweep(study: Study, coupling: float) -> Any:
    """Sample each size on both sides of the published critical point, and analyze the sweep."""
    steps = (-_HALF_WIDTH_OF_SWEEP, _HALF_WIDTH_OF_SWEEP)
    masses = [round(_PUBLISHED_MASS2[coupling] + coupling * step, 3) for step in steps]
    folder = f"weak-sweep-{coupling}"
    settings: dict[str, Any] = {"quartic": coupling / 4, "half": True, "store": "none"}
    for seed, (size, mass2) in enumerate(itertools.product(_SWEPT_SIZES, masses), _FIRST_SEED):
        n = study.pick(500, 8000)
        study.run(
            f"{folder}/{size}{mass2}", "sample", L=size, mass2=mass2, n=n, seed=seed, **settings
        )
    return phi4rg.load(study.work / folder).summary["sweep"]["critical"]


def critical_masses(study: Study) -> None:
    """Compare `mass2=critical`, and a sweep over mass2, with the published critical points."""
    rows: list[Row] = []
    for coupling, published in _PUBLISHED_MASS2.items():
        action: dict[str, Any] = {"mass2": "critical", "quartic": coupling / 4, "half": True}
        run = study.run(f"weak-critical-{coupling}", "sample", L=32, n=64, store="none", **action)
        by_method = {
            "mass2=critical": run.summary["critical"],
            "sweep": _critical_mass_of_sweep(study, coupling),
        }
        for method, ours in by_method.items():
            row = {"lambda": coupling, "method": method, "mass2": ours, "published": published}
            rows.append(row | {"pull": pull(ours, value_and_error(published, 0))})
    study.table("critical_masses", rows)


def configuration_cost(study: Study) -> None:
    """Time an independent configuration, beside the shipped theory's and that of tuned.c."""
    rows: list[Row] = []
    for name in _TIMED_POINTS:
        point = _POINTS[name]
        count = study.pick(2**22, 2**26) // point.L**point.dim
        with tempfile.TemporaryDirectory() as folder:
            preset = CRITICAL_PRESET[point.dim]
            contenders = {
                "weak": timing.growing_cascade(Path(folder, "weak"), count, **point.settings),
                "shipped": timing.growing_cascade(
                    Path(folder, "shipped"), count, preset, L=point.L
                ),
                "tuned": yardstick.tuned_updates(study, point.dim, point.L, point.theory),
            }
            seconds = timing.seconds_per_unit(contenders, rounds=3)
        tau = yardstick.tuned_tau(study, point.dim, point.L, point.theory)
        rows.append(
            {
                "point": name,
                "over_shipped": seconds["weak"] / seconds["shipped"],
                "tuned_tau_int": tau,
                "tuned_over_cascade": 2 * tau["value"] * seconds["tuned"] / seconds["weak"],
            }
        )
    study.table("weak_cost", rows)


def first_ensembles(study: Study) -> None:
    """Time a command with an empty cache, and then the same one at a nearby mass2."""
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as cache:
        for mass2 in (-0.18424, -0.1843):
            start = time.perf_counter()
            timing.run_command(f"mass2={mass2}", "quartic=0.025", "half=true", cache=Path(cache))
            rows.append({"mass2": mass2, "seconds": time.perf_counter() - start})
    study.table("weak_start", rows)


if __name__ == "__main__":
    parts = {
        "spectra": against_exact,
        "critical": critical_masses,
        "cost": configuration_cost,
        "start": first_ensembles,
    }
    command_line(__doc__, parts)
