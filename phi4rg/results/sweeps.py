"""A multirun, or the analysis of one, as a single object."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.analysis.checks import conclude
from phi4rg.analysis.checks.scaling import scaling_checks
from phi4rg.analysis.checks.stages import inherited_checks
from phi4rg.analysis.correlators import TwoPoint
from phi4rg.analysis.curves import Curve
from phi4rg.analysis.means import Obs
from phi4rg.analysis.summaries import array_estimates
from phi4rg.analysis.sweeps import (
    Point,
    SweepAnalysis,
    analyze_sweep,
    curves_of,
    tabulate_points,
    why_it_cannot_be_reweighted,
)
from phi4rg.analysis.tables import couplings_of_point, sweep_axis
from phi4rg.errors import UserError
from phi4rg.lattice.array_entries import with_whole_arrays
from phi4rg.lattice.conventions import coupling_names
from phi4rg.lattice.couplings import (
    Couplings,
    format_couplings,
    same_value,
)
from phi4rg.lattice.measure import user_observable_names
from phi4rg.records import LevelEntry, Summary
from phi4rg.results.multiruns import (
    missing_jobs,
    note_on_missing_jobs,
    note_on_unfinished_job,
    open_jobs,
)
from phi4rg.results.pooling import (
    PooledJobs,
    differ_in_measure_code,
    job_name,
    pool_jobs,
    without_user_observables,
)
from phi4rg.results.runs import Run, runs_beneath, shared_convention, swept_couplings
from phi4rg.rg.universality import class_of_couplings
from phi4rg.store.files import local_path
from phi4rg.store.folder import SUMMARY, is_run, read_summary

FOREIGN_FIELDS_NOTE = "Fields that were read from files are taken to be exact samples."
MIXED_CODE_NOTE = (
    "The jobs differ in the code of measure=, so its observables are neither pooled nor "
    "reweighted; give measure= to stage=analyze."
)


class Sweep(Run):
    """The jobs of a multirun, with the independent ones of each size and action pooled.

    A *point* is one size and one action. Methods pick a point by its size and its couplings, as in
    `sweep.observables(32, kappa=0.34)`. docs/sweeps.md describes the analysis.

    Args:
        path: the folder of a multirun, or that of its analysis by `stage=analyze`.
        jobs: the runs to use, in place of all those in the folder.

    Attributes:
        points: for each point an entry like a level's, in order of size and coupling.
        axis: the name of the swept coupling.
        summary: what `stage=analyze` writes, with the curves and the fits under `sweep`.
    """

    def __init__(self, path: Path | str, jobs: Sequence[Run] | None = None) -> None:
        self.path = local_path(path)
        if jobs is not None:
            self.jobs = list(jobs)
        self._is_stored_analysis = jobs is None and (self.path / SUMMARY).exists()
        if self._is_stored_analysis:
            summary = read_summary(self.path)
            self._jobs_folder = self.path / summary["sweep"].get("input", ".")
        else:
            self._jobs_folder = self.path
            summary = self._summarize()
        self._set_summary(summary)
        self.points: list[LevelEntry] = summary["sweep"]["points"]
        self.axis: str = sweep_axis(summary["sweep"])

    def __repr__(self) -> str:
        sizes = sorted({point["L"] for point in self.points})
        return f"<sweep of {self.axis} in {self.path}: {len(self.points)} points, L = {sizes}>"

    @functools.cached_property
    def jobs(self) -> list[Run]:
        """Every run of the multirun that has results."""
        if self._is_stored_analysis and not runs_beneath(self._jobs_folder):
            raise UserError(
                f"the jobs that {self.path} analysed are not where they were; its `points` and "
                "`summary` are whole, and for more, load the multirun's own folder"
            )
        jobs = open_jobs(self._jobs_folder)
        return with_remeasured_observables(jobs, self.path, self._jobs_folder)

    @property
    def fits(self) -> dict[str, Obs]:
        """`critical`, `nu` and `gamma_over_nu`, or `delta`, as `pyerrors.Obs`, if it has them."""
        return dict(self._analysis.fits)

    @property
    def pooled(self) -> list[Point]:
        """The jobs and the measurements behind each of `points`."""
        return self._pooled_jobs.points

    def where(self, **couplings: float) -> "Sweep":
        """Take a slice of a sweep in several couplings.

        Args:
            **couplings: the values to hold fixed, such as `lam=1.0`.

        Returns:
            The sweep of the jobs that have these couplings.
        """
        jobs = [
            run
            for run in self.jobs
            if _has_couplings(run.couplings() | run.stated_couplings(), couplings)
        ]
        if not jobs:
            raise UserError(
                f"{self.path} has no job with {format_couplings(couplings)}; see its `points`"
            )
        return Sweep(self._jobs_folder, jobs)

    def curve(self, size: int | None = None) -> Curve:
        """Combine the exact jobs of one size, to reweight them to any coupling within reach.

        Args:
            size: the lattice's L; by default the largest.

        Returns:
            A `Curve`. `sweep.curve(32).observables(0.3401)` gives each observable at that value of
            the swept coupling, as a `pyerrors.Obs`.
        """
        if len(self._swept_couplings) > 1:
            second = self._swept_couplings[1]
            raise UserError(f"several couplings vary; fix one with .where({second}=...)")
        wanted_size = size or max(self.levels)
        points = [point for point in self.pooled if point.shape[0] == wanted_size]
        if points and (obstacle := why_it_cannot_be_reweighted(points, self.axis)):
            raise UserError(obstacle)
        curves = curves_of(points, self.axis)
        if not curves:
            raise UserError(f"{self.path} has no exact job of L={size}; sweep it with stage=sample")
        return curves[0]

    def point(self, size: int | None = None, **couplings: float) -> LevelEntry:
        """Look up the summary of one point.

        Args:
            size: the point's L; by default the largest.
            **couplings: enough of its couplings to single it out, such as `kappa=0.34`.

        Returns:
            Its entry in `points`.
        """
        return self.points[self._index_of_point(self.points, size, couplings)]

    def array(
        self, name: str, size: int | None = None, **couplings: float
    ) -> dict[str, np.ndarray]:
        """Look up the estimates of an array that `measure` returned, at one point.

        Args:
            name: its key in the result of `measure`.
            size: the point's L; by default the largest.
            **couplings: enough of the point's couplings to single it out.

        Returns:
            The same as `Run.array`.
        """
        return array_estimates(self.point(size, **couplings), name)

    def measurements(self, size: int | None = None, **couplings: float) -> dict[str, np.ndarray]:
        """Read what was measured on each field of one point.

        Args:
            size: the point's L; by default the largest.
            **couplings: enough of its couplings to single it out.

        Returns:
            An array of shape (n,) for each measurement, with the point's jobs one after the other.
        """
        return self._pooled_point(size, couplings).columns

    def observables(
        self, size: int | None = None, ensemble: str = "run", **couplings: float
    ) -> dict[str, Obs]:
        """Compute the observables of one point, over all its jobs.

        Args:
            size: the point's L; by default the largest.
            ensemble: a prefix for the names of the chains, which are named after their seeds.
                Before combining two independent sweeps, give each a different one.
            **couplings: enough of the point's couplings to single it out.

        Returns:
            Each observable by name as a `pyerrors.Obs`, or as NaN if it has no value.
        """
        point = self._pooled_point(size, couplings)
        return with_whole_arrays(point.observables(_ensemble_prefix(ensemble)))

    def two_point(
        self,
        size: int | None = None,
        ensemble: str = "run",
        channel: str | None = None,
        **couplings: float,
    ) -> TwoPoint:
        """Compute the time-slice correlator of one point, over all its jobs.

        Args:
            size: the point's L; by default the largest.
            ensemble: a prefix for the names of the chains, as in `observables`.
            channel: "longitudinal", "transverse" or an operator's name, as in `Run.two_point`.
            **couplings: enough of the point's couplings to single it out.

        Returns:
            A `TwoPoint`, which has the correlator, the effective mass, G(p) and the mass.
        """
        point = self._pooled_point(size, couplings)
        mean = functools.partial(point.mean, name=_ensemble_prefix(ensemble))
        return TwoPoint(point.columns, point.shape, mean, channel)

    def _index_of_point(
        self, entries: Sequence[LevelEntry], size: int | None, wanted: Mapping[str, float]
    ) -> int:
        """Return the index of the one entry that has this size and these couplings."""
        size = size or max(self.levels)
        candidates = {
            index: couplings_of_point(self.summary, entry)
            for index, entry in enumerate(entries)
            if entry["L"] == size
        }
        matches = [index for index in candidates if _has_couplings(candidates[index], wanted)]
        if len(matches) != 1:
            request = format_couplings({"L": size, **wanted})
            available = "; ".join(map(format_couplings, candidates.values())) or "nothing"
            raise UserError(
                f"{self.path} has {len(matches)} points of {request}; give a size and the "
                f"couplings of one. That size has {available}"
            )
        return matches[0]

    def _pooled_point(self, size: int | None, wanted: Mapping[str, float]) -> Point:
        entries = [point.entry for point in self.pooled]
        return self.pooled[self._index_of_point(entries, size, wanted)]

    @functools.cached_property
    def _swept_couplings(self) -> list[str]:
        """The couplings that differ between the jobs. If none does, the axis is kappa or mass2."""
        tuned = "mass2" if shared_convention(self.jobs) else "kappa"
        return swept_couplings(self.jobs, str(self._jobs_folder)) or [tuned]

    @functools.cached_property
    def _pooled_jobs(self) -> PooledJobs:
        pooled = pool_jobs(self.jobs, self._jobs_folder, self._swept_couplings)
        if self._is_stored_analysis:
            stored = [_fingerprint(entry) for entry in self.points]
            current = [_fingerprint(point.pooled_entry()) for point in pooled.points]
            if stored != current:
                raise UserError(
                    f"the jobs in {self._jobs_folder} have changed since {self.path} analysed "
                    "them; load that folder itself, or analyze it again with a new out"
                )
        return pooled

    @functools.cached_property
    def _analysis(self) -> SweepAnalysis:
        points = self.pooled
        axis, *other_axes = self._swept_couplings
        if not other_axes:
            return analyze_sweep(points, axis)
        note = f"Several couplings vary; for curves and crossings, use .where({other_axes[0]}=...)."
        return SweepAnalysis(tabulate_points(points, axis), fits={}, notes=[note])

    def _summarize(self) -> Summary:
        """Analyze the jobs, and return the summary that `stage=analyze` writes for them."""
        left_out = self._pooled_jobs.left_out
        missing = missing_jobs(self._jobs_folder)
        notes = [note_on_missing_jobs(missing)] if missing else []
        notes += [note_on_unfinished_job(x, self._jobs_folder) for x in self.jobs if not x.finished]
        notes += [*left_out.values(), *self._analysis.notes]
        if any(run.summary["stage"] == "analyze" for run in self.jobs):
            notes.append(FOREIGN_FIELDS_NOTE)
        if differ_in_measure_code(self.jobs):
            notes.append(MIXED_CODE_NOTE)

        checks = []
        for run in self.jobs:
            if run not in left_out:
                checks += inherited_checks(run.summary, f"job {job_name(run, self._jobs_folder)}: ")

        entry = self._analysis.entry
        first_job = self.jobs[0]
        is_cubic = len(set(first_job.shape())) == 1
        if universality := class_of_couplings(first_job.dim, first_job.family):
            checks += scaling_checks(entry, universality, is_cubic=is_cubic)
        if missing:
            entry["missing"] = missing
        top_sizes = {max(run.levels) for run in self.jobs}
        summary: Any = {
            "stage": "analyze",
            "dim": self.jobs[0].dim,
            **self.jobs[0].family,
            "components": first_job.components,
            "levels": [point for point in entry["points"] if point["L"] in top_sizes],
            "sweep": entry,
        }
        if convention := shared_convention(self.jobs):
            summary["convention"] = convention
        return summary | conclude(checks, notes)


def _ensemble_prefix(ensemble: str) -> str:
    """Return the prefix of the jobs' ensemble names. The default, "run", adds none."""
    return "" if ensemble == "run" else ensemble


def _fingerprint(point: LevelEntry) -> dict[str, Any]:
    """Return those entries of a point that change if a job is added, removed or made again."""
    return {name: point.get(name) for name in ("job", "n", "dt", "acceptance")}


def _has_couplings(couplings: Couplings, wanted: Mapping[str, float]) -> bool:
    """Whether an action has all the wanted values. A coupling that it does not name is 0."""
    if unknown := wanted.keys() - coupling_names():
        raise UserError(f"there is no coupling {min(unknown)}; use {', '.join(coupling_names())}")
    return all(same_value(float(couplings.get(name, 0)), float(wanted[name])) for name in wanted)


class _RemeasuredRun(Run):
    """A job whose user's observables are replaced by those that a later analysis measured on it."""

    def __init__(self, path: Path, analysis: Run) -> None:
        super().__init__(path)
        if any(level["n"] != analysis.levels[size]["n"] for size, level in self.levels.items()):
            raise UserError(
                f"{path} has grown since {analysis.path} measured it; let it finish, and analyze "
                "the sweep again with a new out"
            )
        self._remeasured = analysis
        self.summary["code"] = analysis.summary["code"]
        for size, level in self.levels.items():
            remeasured = analysis.levels[size]["observables"]
            level["observables"] = _replace_user_observables(level["observables"], remeasured)
            level.pop("operators", None)
            if operators := analysis.levels[size].get("operators"):
                level["operators"] = operators

    def measurements(self, size: int | None = None) -> dict[str, np.ndarray]:
        remeasured = self._remeasured.measurements(size)
        return _replace_user_observables(super().measurements(size), remeasured)


def _replace_user_observables(
    original: Mapping[str, Any], remeasured: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the package's entries of `original`, followed by the user's of `remeasured`."""
    user_entries = {name: remeasured[name] for name in user_observable_names(remeasured)}
    return without_user_observables(original) | user_entries


def remeasurement_folder(analysis: Path, folder: Path, run: Run) -> Path:
    """Return the folder in which a sweep's analysis keeps the user's observables of one job.

    Args:
        analysis: the folder of the analysis.
        folder: that of the multirun.
        run: the job.
    """
    return analysis / "jobs" / job_name(run, folder)


def with_remeasured_observables(runs: Sequence[Run], analysis: Path, folder: Path) -> list[Run]:
    """Return the jobs, each with the user's observables that an analysis measured on it, if any.

    Args:
        runs: the jobs of a multirun.
        analysis: the folder of the analysis.
        folder: that of the multirun.
    """
    jobs: list[Run] = []
    for run in runs:
        remeasured = remeasurement_folder(analysis, folder, run)
        jobs.append(_RemeasuredRun(run.path, Run(remeasured)) if is_run(remeasured) else run)
    return jobs
