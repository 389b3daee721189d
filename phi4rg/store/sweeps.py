"""Opening a multirun, or its analysis, as one object."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.analysis.checks import conclude
from phi4rg.analysis.checks.others import inherited
from phi4rg.analysis.reweighting import Curve, Samples
from phi4rg.analysis.sweeps import Point, analyse, curves_of
from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COUPLINGS, differing, same, spell, stated
from phi4rg.records import LevelEntry, Summary
from phi4rg.store.folder import SUMMARY, read_summary
from phi4rg.store.runs import Run, runs_beneath, varying

Notes = dict[Run, str]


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


def _pooled(jobs: Sequence[Run], folder: Path, swept: list[str]) -> tuple[list[Point], Notes]:
    """The points in order of size and couplings, and a note on each job that adds nothing."""
    # With one L, the smaller levels of the cascades give further curves.
    one_size = len({max(run.levels) for run in jobs}) == 1
    levels = [(x, run) for run in jobs for x in (run.levels if one_size else [max(run.levels)])]
    groups: list[tuple[int, list[Run]]] = []
    notes = {}
    for size, run in sorted(levels, key=lambda x: -x[1].levels[x[0]]["n"]):
        for at, runs in groups:
            alike = at == size and (len(run.levels) > 1) == (len(runs[0].levels) > 1)
            if alike and not differing(run.couplings(size), runs[0].couplings(size)):
                if twin := next((other for other in runs if _repeats(run, other)), None):
                    notes[run] = (
                        f"Job {_name(run, folder)} repeats the random numbers of job "
                        f"{_name(twin, folder)}, and is left out; give it another seed to pool it."
                    )
                else:
                    runs.append(run)
                break
        else:
            groups.append((size, [run]))

    def point(size: int, runs: list[Run]) -> Point:
        own: Any = {name: runs[0].couplings(size).get(name, 0.0) for name in swept}
        own["job"] = "+".join(_name(run, folder) for run in runs)
        samples = [Samples(x.couplings(size), x.measurements(size), _ensemble(x)) for x in runs]
        upscaled = len(runs[0].levels) > 1
        return Point(runs[0].levels[size] | own, runs[0].shape(size), samples, upscaled)

    def order(x: Point) -> list[float]:
        return [x.shape[0], *(x.jobs[0].couplings.get(name, 0) for name in swept)]

    return sorted((point(*group) for group in groups), key=order), notes


class Sweep(Run):
    """The jobs of a multirun, with independent ones of one size and action pooled.

    `points` has an entry for every size and action, and `axis` names the swept coupling. Methods
    pick a point by its size and couplings, as in `observables(32, kappa=0.34)`.
    """

    def __init__(self, path: Path | str, jobs: Sequence[Run] | None = None) -> None:
        self.path = self._folder = Path(path)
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
        return [Run(path) for path in paths]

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
            raise UserError(f"{self.path} has no job with {spell(couplings)}; see its `points`")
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
        own = {i: stated(self.family | x) for i, x in enumerate(entries) if x["L"] == size}
        found = [index for index, action in own.items() if _has(action, couplings)]
        if len(found) != 1:
            known = "; ".join(map(spell, own.values())) or "nothing"
            raise UserError(
                f"{self.path} has {len(found)} points of {spell({'L': size} | couplings)}; give a "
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
        tables = [job.columns for job in self._point(size, couplings).jobs]
        names = [name for name in tables[0] if all(name in table for table in tables)]
        return {name: np.concatenate([table[name] for table in tables]) for name in names}

    def observables(
        self, size: int | None = None, ensemble: str = "run", **couplings: float
    ) -> dict[str, Any]:
        """A point's `pyerrors.Obs`. Their ensembles are named after `ensemble` and the seeds."""
        return self._point(size, couplings).observables("" if ensemble == "run" else ensemble)


def _marks(entries: Sequence[LevelEntry]) -> list[tuple[Any, ...]]:
    return [(x["job"], x["n"], x["dt"], x["acceptance"]) for x in entries]


def _has(action: dict[str, Any], couplings: dict[str, float]) -> bool:
    if unknown := couplings.keys() - COUPLINGS:
        raise UserError(f"there is no coupling {min(unknown)}; use {', '.join(COUPLINGS)}")
    return all(same(float(action.get(name, 0)), float(x)) for name, x in couplings.items())
