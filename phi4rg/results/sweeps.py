"""Opening a multirun, or its analysis, as one object."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.analysis.checks import conclude
from phi4rg.analysis.checks.others import inherited
from phi4rg.analysis.correlators import TwoPoint
from phi4rg.analysis.reweighting import Curve, Samples
from phi4rg.analysis.sweeps import Point, analyse, curves_of
from phi4rg.errors import UserError
from phi4rg.lattice.couplings import (
    COUPLINGS,
    couplings_in,
    differing_couplings,
    format_couplings,
    same_value,
)
from phi4rg.lattice.measure import user_observable_names
from phi4rg.records import LevelEntry, Summary
from phi4rg.results.runs import Run, runs_beneath, varying
from phi4rg.store.files import local_path
from phi4rg.store.folder import SUMMARY, is_run, read_summary

Notes = dict[Run, str]

_MIXED_CODE = (
    "The jobs differ in the code of measure=, so its observables are neither pooled nor "
    "reweighted; give measure= to stage=analyze."
)


def _name(run: Run, folder: Path) -> str:
    return Path(os.path.relpath(run.path, folder)).as_posix()


def _ensemble(run: Run) -> str:
    """Jobs of one seed and root size share random numbers. Other codes' fields have no seed."""
    if run.summary["stage"] == "analyze":
        return f"fields-{run.measurements(min(run.levels))['action_density'][0]!s}"
    return f"seed{run.summary['seed']}-L{min(run.levels)}"


def _repeats(run: Run, other: Run) -> bool:
    """Whether two jobs of one point have the same random numbers, or the same roots."""
    if _ensemble(run) == _ensemble(other):
        return True
    first, second = (x.measurements(min(x.levels)) for x in (run, other))
    return all(first[name][0] == second[name][0] for name in ("m", "action_density"))


def measured_again(analysis: Path, folder: Path, run: Run) -> Path:
    """Where the analysis of a multirun's `folder` keeps the user's observables of one job."""
    return analysis / "jobs" / _name(run, folder)


class _WithOwn(Run):
    """A job, with the user's observables of a `later` analysis in place of its own."""

    def __init__(self, run: Run, later: Run) -> None:
        super().__init__(run.path)
        self._later, self.summary["code"] = later, later.summary["code"]
        for size, level in self.levels.items():
            level["observables"] = _own_of(later.levels[size]["observables"], level["observables"])

    def measurements(self, size: int | None = None) -> dict[str, np.ndarray]:
        return _own_of(self._later.measurements(size), super().measurements(size))


def _own_of(source: dict[str, Any], rest: dict[str, Any]) -> dict[str, Any]:
    """The user's entries of `source`, after this package's of `rest`."""
    dropped, added = (
        user_observable_names(rest),
        {name: source[name] for name in user_observable_names(source)},
    )
    return {name: x for name, x in rest.items() if name not in dropped} | added


def with_own(runs: Sequence[Run], analysis: Path, folder: Path) -> list[Run]:
    """The same jobs, with whatever this analysis has measured on them."""
    paths = [measured_again(analysis, folder, run) for run in runs]
    return [_WithOwn(x, Run(p)) if is_run(p) else x for x, p in zip(runs, paths, strict=True)]


def _of_one_point(run: Run, other: Run, size: int) -> bool:
    alike = (len(run.levels) > 1) == (len(other.levels) > 1)
    return alike and not differing_couplings(run.couplings(size), other.couplings(size))


def _groups(jobs: Sequence[Run], folder: Path) -> tuple[list[tuple[int, list[Run]]], Notes]:
    """The independent jobs of each size and action, and a note on each job that adds nothing."""
    # With one L, the smaller levels of the cascades give further curves.
    one_size = len({max(run.levels) for run in jobs}) == 1
    levels = [(x, run) for run in jobs for x in (run.levels if one_size else [max(run.levels)])]
    groups: list[tuple[int, list[Run]]] = []
    notes = {}
    for size, run in sorted(levels, key=lambda x: -x[1].levels[x[0]]["n"]):
        runs = next((x for at, x in groups if at == size and _of_one_point(run, x[0], size)), None)
        if runs is None:
            groups.append((size, [run]))
        elif twin := next((other for other in runs if _repeats(run, other)), None):
            notes[run] = (
                f"Job {_name(run, folder)} repeats the random numbers of job "
                f"{_name(twin, folder)}, and is left out; give it another seed to pool it."
            )
        else:
            runs.append(run)
    return groups, notes


def _mixes_code(jobs: Sequence[Run]) -> bool:
    return len({code["checksum"] for run in jobs if (code := run.measured_by)}) > 1


def _pooled(jobs: Sequence[Run], folder: Path, swept: list[str]) -> tuple[list[Point], Notes]:
    """The points in order of size and couplings, and the notes of `_groups`."""
    (groups, notes), mixed = _groups(jobs, folder), _mixes_code(jobs)

    def samples(size: int, run: Run) -> Samples:
        columns = _own_of({}, run.measurements(size)) if mixed else run.measurements(size)
        return Samples(run.couplings(size), columns, _ensemble(run))

    def point(size: int, runs: list[Run]) -> Point:
        own: Any = {name: runs[0].couplings(size).get(name, 0.0) for name in swept}
        own["job"] = "+".join(_name(run, folder) for run in runs)
        entry, upscaled = runs[0].levels[size] | own, len(runs[0].levels) > 1
        return Point(entry, runs[0].shape(size), [samples(size, x) for x in runs], upscaled)

    def order(x: Point) -> list[float]:
        return [x.shape[0], *(x.jobs[0].couplings.get(name, 0) for name in swept)]

    return sorted((point(*group) for group in groups), key=order), notes


class Sweep(Run):
    """The jobs of a multirun, with independent ones of one size and action pooled.

    `points` has an entry for every size and action, and `axis` names the swept coupling. Methods
    pick a point by its size and couplings, as in `observables(32, kappa=0.34)`.
    """

    def __init__(self, path: Path | str, jobs: Sequence[Run] | None = None) -> None:
        self.path = self._folder = local_path(path)
        if jobs is not None:
            self.jobs = list(jobs)
        self._stored = jobs is None and (self.path / SUMMARY).exists()
        if self._stored:
            summary = read_summary(self.path)
            self._folder = self.path / summary["sweep"].get("input", ".")
        else:
            summary = self._summarize()
        self._take(summary)
        self.points: list[LevelEntry] = summary["sweep"]["points"]
        self.axis: str = summary["sweep"].get("axis", "kappa")

    def __repr__(self) -> str:
        sizes = sorted({point["L"] for point in self.points})
        return f"<sweep of {self.axis} in {self.path}: {len(self.points)} points, L = {sizes}>"

    @functools.cached_property
    def jobs(self) -> list[Run]:
        """Every run of the multirun."""
        if not (paths := runs_beneath(self._folder)):
            raise UserError(
                f"the jobs that {self.path} analysed are not where they were; its `points` and "
                "`summary` are whole, and for more, load the multirun's own folder"
            )
        return with_own([Run(path) for path in paths], self.path, self._folder)

    @functools.cached_property
    def _swept(self) -> list[str]:
        return varying(self.jobs, str(self._folder)) or ["kappa"]

    @functools.cached_property
    def _grouped(self) -> tuple[list[Point], Notes]:
        points, notes = _pooled(self.jobs, self._folder, self._swept)
        if self._stored and _marks(self.points) != _marks([x.pooled_entry() for x in points]):
            raise UserError(
                f"the jobs in {self._folder} have changed since {self.path} analysed them; load "
                "that folder itself, or analyze it again with a new out"
            )
        return points, notes

    @functools.cached_property
    def _analysed(self) -> tuple[Any, dict[str, Any], list[str]]:
        (points, repeated), (axis, *further) = self._grouped, self._swept
        notes = list(repeated.values())
        if not further:
            entry, fits, more = analyse(points, axis)
            return entry, fits, notes + more
        entry = {"axis": axis, "points": [x.pooled_entry() for x in points], "crossings": []}
        note = f"Several couplings vary; for curves and crossings, use .where({further[0]}=...)."
        return entry, {}, [*notes, note]

    def _summarize(self) -> Summary:
        (entry, _, notes), first = self._analysed, self.jobs[0]
        used = [run for run in self.jobs if run not in self._grouped[1]]
        checks = [x for r in used for x in inherited(r.summary, f"job {_name(r, self._folder)}: ")]
        if any(run.summary["stage"] == "analyze" for run in self.jobs):
            notes = [*notes, "Fields that were read from files are taken to be exact samples."]
        if _mixes_code(self.jobs):
            notes = [*notes, _MIXED_CODE]
        tops = {max(run.levels) for run in self.jobs}
        levels = [point for point in entry["points"] if point["L"] in tops]
        summary: Any = {"stage": "analyze", "dim": first.dim, **first.family, "levels": levels}
        return summary | {"sweep": entry} | conclude(checks, notes)

    @property
    def fits(self) -> dict[str, Any]:
        """`critical`, `nu` and `gamma_over_nu` as `pyerrors.Obs`, if the sweep measures them."""
        return dict(self._analysed[1])

    @property
    def pooled(self) -> list[Point]:
        """The measurements behind each of `points`."""
        return self._grouped[0]

    def where(self, **couplings: float) -> "Sweep":
        """The sweep of the jobs with these couplings."""
        jobs = [run for run in self.jobs if _has(run.couplings(), couplings)]
        if not jobs:
            raise UserError(
                f"{self.path} has no job with {format_couplings(couplings)}; see its `points`"
            )
        return Sweep(self._folder, jobs)

    def curve(self, size: int | None = None) -> Curve:
        """The reweighted observables of one size: `curve(32).observables(0.3401)`."""
        if len(self._swept) > 1:
            raise UserError(f"several couplings vary; fix one with .where({self._swept[1]}=...)")
        own = [x for x in self.pooled if x.shape[0] == (size or max(self.levels))]
        for curve in curves_of(own, self.axis).values():
            return curve
        raise UserError(f"{self.path} has no exact job of L={size}; sweep it with stage=sample")

    def _index(
        self, entries: Sequence[LevelEntry], size: int | None, couplings: dict[str, float]
    ) -> int:
        size = size or max(self.levels)
        own = {i: couplings_in(self.family | x) for i, x in enumerate(entries) if x["L"] == size}
        found = [index for index, action in own.items() if _has(action, couplings)]
        if len(found) != 1:
            known = "; ".join(map(format_couplings, own.values())) or "nothing"
            raise UserError(
                f"{self.path} has {len(found)} points of {format_couplings({'L': size} | couplings)}; give a "
                f"size and the couplings of one. That size has {known}"
            )
        return found[0]

    def point(self, size: int | None = None, **couplings: float) -> LevelEntry:
        """One of `points`."""
        return self.points[self._index(self.points, size, couplings)]

    def _point(self, size: int | None, couplings: dict[str, float]) -> Point:
        return self.pooled[self._index([x.entry for x in self.pooled], size, couplings)]

    def measurements(self, size: int | None = None, **couplings: float) -> dict[str, np.ndarray]:
        """The measurements of a point's jobs, one after the other."""
        return self._point(size, couplings).columns

    def observables(
        self, size: int | None = None, ensemble: str = "run", **couplings: float
    ) -> dict[str, Any]:
        """A point's `pyerrors.Obs`. Their ensembles are named after `ensemble` and the seeds."""
        return self._point(size, couplings).observables("" if ensemble == "run" else ensemble)

    def two_point(
        self, size: int | None = None, ensemble: str = "run", **couplings: float
    ) -> TwoPoint:
        """A point's correlator, over all its jobs."""
        point, name = self._point(size, couplings), "" if ensemble == "run" else ensemble
        return TwoPoint(point.columns, point.shape, functools.partial(point.mean, name=name))


def _marks(entries: Sequence[LevelEntry]) -> list[tuple[Any, ...]]:
    return [(x["job"], x["n"], x["dt"], x["acceptance"]) for x in entries]


def _has(action: dict[str, Any], couplings: dict[str, float]) -> bool:
    if unknown := couplings.keys() - COUPLINGS:
        raise UserError(f"there is no coupling {min(unknown)}; use {', '.join(COUPLINGS)}")
    return all(same_value(float(action.get(name, 0)), float(x)) for name, x in couplings.items())
