"""What a sweep's jobs say together: pooled points, curves, and the critical point."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phi4rg.analysis.critical import Fit, critical_point, crossing, exponents
from phi4rg.analysis.estimates import with_mass
from phi4rg.analysis.means import estimate, mean_of
from phi4rg.analysis.plots import SWEPT
from phi4rg.analysis.reweighting import Curve, Samples, shared
from phi4rg.lattice.couplings import POTENTIAL
from phi4rg.lattice.geometry import Shape
from phi4rg.lattice.ising import CORRECTION_EXPONENT, scales
from phi4rg.records import CurveEntry, LevelEntry, SweepEntry

_NEEDED = ("m2", "m4", "abs_m", "G_pmin", "phi2", "action_density")
_OF_ONE_JOB = ("spectra", "correlator", "effective_mass", "propagator", "mass_fit")
_BAND_POINTS, _GAP_POINTS = 25, 201
_ASSUMED = (
    "A cascade assumes the critical point and the exponents, so none is measured from one. For "
    "those, sweep L and a coupling with stage=sample."
)


class Point(NamedTuple):
    """The independent jobs of one size and action. `entry` is that of the largest."""

    entry: LevelEntry
    shape: Shape
    jobs: list[Samples]
    upscaled: bool

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """What all its jobs measured, one job after the other."""
        tables = [job.columns for job in self.jobs]
        return {name: np.concatenate([x[name] for x in tables]) for name in shared(tables)}

    def mean(self, samples: np.ndarray, name: str = "") -> Any:
        """That of a series of `columns`, as an `Obs` whose ensembles' names start with `name`."""
        ends = np.cumsum([len(job.columns["m"]) for job in self.jobs])
        return sum(
            len(x) / len(samples) * mean_of(x, f"{name}-" * bool(name) + job.ensemble)
            for x, job in zip(np.split(samples, ends[:-1]), self.jobs, strict=True)
        )

    def observables(self, name: str = "") -> dict[str, Any]:
        """Each as such an `Obs`."""
        return with_mass(self.columns, self.shape, functools.partial(self.mean, name=name))[0]

    def pooled_entry(self) -> LevelEntry:
        """`entry`, with the observables of all the jobs."""
        if len(self.jobs) == 1:
            return self.entry
        entry: Any = {key: x for key, x in self.entry.items() if key not in _OF_ONE_JOB}
        own, entry["n"] = entry["observables"], sum(len(job.columns["m"]) for job in self.jobs)
        values, two_point = with_mass(self.columns, self.shape, self.mean)
        entry["observables"] = {k: x | estimate(values[k]) for k, x in own.items() if k in values}
        return entry | (two_point.entries() if two_point else {})


def curves_of(points: Sequence[Point], axis: str) -> dict[int, Curve]:
    """One for each size that was sampled directly, in ascending order."""
    jobs: dict[Shape, list[Samples]] = {}
    for point in points:
        if not point.upscaled:
            jobs.setdefault(point.shape, []).extend(point.jobs)
    return {shape[0]: Curve(jobs[shape], axis, shape) for shape in sorted(jobs)}


def _gaps(curve: Curve) -> list[list[float]]:
    """The stretches of the swept range that reweighting does not reach."""
    grid = np.unique(np.linspace(curve.swept[0], curve.swept[-1], _GAP_POINTS)).tolist()
    stretches = [(ok, list(values)) for ok, values in itertools.groupby(grid, curve.reaches)]
    return [[values[0], values[-1]] for ok, values in stretches if not ok]


def _curve_entry(curve: Curve) -> CurveEntry:
    ends = curve.swept[[0, -1]] if np.ptp(curve.swept) else curve.limits
    grid, unknown = np.linspace(ends[0], ends[1], _BAND_POINTS).tolist(), estimate(np.nan)
    means = [curve.reweighted(x, _NEEDED) if curve.reaches(x) else None for x in grid]
    return {
        "L": curve.shape[0],
        "at": grid,
        "observables": {k: [estimate(x[k]) if x else unknown for x in means] for k in SWEPT},
        "gaps": _gaps(curve),
    }


def _gap_note(entry: CurveEntry, axis: str) -> str:
    where = " and ".join(f"{low:.6g} to {high:.6g}" for low, high in entry["gaps"])
    return (
        f"At L={entry['L']} the overlap is too poor to reweight from {axis} = {where}; add jobs "
        "there, or give a larger n."
    )


def _fit_entry(fit: Fit) -> Any:
    return {**estimate(fit.result), "L": [curve.shape[0] for curve in fit.curves]}


def _scaling(curves: Sequence[Curve], axis: str) -> tuple[Any, dict[str, Fit], str]:
    """The entries of the crossings, the fits, and a note on what those rest on."""
    entries, last, dim = [], None, len(curves[0].shape)
    for pair in itertools.pairwise(curves):
        if found := crossing(*pair):
            sizes, last = [curve.shape[0] for curve in pair], Fit(found[0], pair)
            entries.append({"L": sizes, axis: estimate(found[0]), "U4": estimate(found[1])})
    if last is None:
        return entries, {}, f"No two sizes cross in U4 within this range of {axis}."
    if limit := critical_point(curves, float(last.result)):
        note = (
            f"The critical {axis} is extrapolated with the Ising class's corrections to U4, "
            f"L^-{CORRECTION_EXPONENT[dim]}. The exponents are plain powers of L there."
        )
    else:
        why = "that needs three sizes that reach it" if scales(dim) else "it moves as log L"
        note = f"The critical {axis} is only the last crossing, and is not extrapolated: {why}."
    point = limit or last
    return entries, {"critical": point} | exponents(curves, point.result), note


def analyse(points: Sequence[Point], axis: str) -> tuple[SweepEntry, dict[str, Any], list[str]]:
    """The summary's `sweep`; the critical point and exponents as `pyerrors.Obs`; and notes."""
    curves = list(curves_of(points, axis).values())
    entry: Any = {"axis": axis, "points": [x.pooled_entry() for x in points], "crossings": []}
    entry["curves"], fits = list(map(_curve_entry, curves)), dict[str, Fit]()
    notes = [_ASSUMED] * any(point.upscaled for point in points)
    notes += [_gap_note(curve, axis) for curve in entry["curves"] if curve["gaps"]]
    actions = [job.couplings for point in points for job in point.jobs]
    if any(x.get("h") or not x.get(POTENTIAL, {"even": True})["even"] for x in actions):
        notes.append("An action that is not even in phi has no Binder crossing; none is sought.")
    elif len(curves) > 1:
        entry["crossings"], fits, note = _scaling(curves, axis)
        notes.append(note)
    elif curves:
        notes.append("One size has no Binder crossing; sweep L too, as in L=16,32,64.")
    entry |= {name: _fit_entry(fit) for name, fit in fits.items()}
    return entry, {name: fit.result for name, fit in fits.items()}, notes
