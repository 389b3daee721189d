"""Sorting the jobs of a multirun into points, each with the independent jobs of one ensemble."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phi4rg.analysis.curves import Samples
from phi4rg.analysis.sweeps import Point
from phi4rg.lattice.couplings import differing_couplings, family_of
from phi4rg.lattice.measure import user_observable_names
from phi4rg.results.runs import Run, shared_convention


class PooledJobs(NamedTuple):
    """The jobs of a multirun, sorted into points.

    Attributes:
        points: the points, in order of size and then of the swept couplings.
        left_out: each job that repeats the random numbers of another, with a note that says so.
    """

    points: list[Point]
    left_out: dict[Run, str]


class _Group(NamedTuple):
    """Runs whose levels of this size sample the same ensemble, the longest first."""

    size: int
    runs: list[Run]


class _JobLevel(NamedTuple):
    """The level of one size in one job."""

    run: Run
    size: int


def job_name(run: Run, folder: Path) -> str:
    """Return a job's path within the folder of its multirun, such as "0" or "more/1"."""
    return Path(os.path.relpath(run.path, folder)).as_posix()


def without_user_observables(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Return the columns or the estimates that are this package's, and not a user's."""
    user_names = user_observable_names(entries)
    return {name: entry for name, entry in entries.items() if name not in user_names}


def differ_in_measure_code(jobs: Sequence[Run]) -> bool:
    """Whether the jobs used different code for `measure`, so that one name may mean two things."""
    checksums = {run.measured_by["checksum"] for run in jobs if run.measured_by}
    return len(checksums) > 1


def _root_measurements(run: Run) -> dict[str, np.ndarray]:
    return run.measurements(min(run.levels))


def _ensemble_name(run: Run) -> str:
    """Return a name for pyerrors that jobs have in common if they share random numbers.

    Those of one seed and one root size do. Fields that were read from a file have no seed, and are
    recognized by the action of the first one.
    """
    if run.summary["stage"] == "analyze":
        return f"fields-{_root_measurements(run)['action_density'][0]!s}"
    return f"seed{run.summary['seed']}-L{min(run.levels)}"


def _repeats(run: Run, other: Run) -> bool:
    """Whether two jobs of one point have the same random numbers, or the same roots."""
    if _ensemble_name(run) == _ensemble_name(other):
        return True
    roots = _root_measurements(run)
    other_roots = _root_measurements(other)
    return all(roots[name][0] == other_roots[name][0] for name in ("m", "action_density"))


def _is_cascade(run: Run) -> bool:
    return len(run.levels) > 1


def _belongs_to(level: _JobLevel, group: _Group) -> bool:
    """Whether a level has the group's size and action. Cascades never join exact jobs."""
    member = group.runs[0]
    if level.size != group.size or _is_cascade(level.run) != _is_cascade(member):
        return False
    return not differing_couplings(level.run.couplings(level.size), member.couplings(level.size))


def _levels_to_pool(jobs: Sequence[Run]) -> list[_JobLevel]:
    """Return each job's top level, those with the most fields first.

    If all jobs end at one size, the smaller levels of cascades are added, to give further curves.
    Those of a running ladder are of other theories, and are not.
    """
    top_sizes = {max(run.levels) for run in jobs}
    levels = []
    for run in jobs:
        sizes = list(run.levels) if len(top_sizes) == 1 else [max(run.levels)]
        for size in sizes:
            if not differing_couplings(family_of(run.couplings(size)), run.family):
                levels.append(_JobLevel(run, size))
    return sorted(levels, key=lambda level: -level.run.levels[level.size]["n"])


def _make_point(
    group: _Group,
    folder: Path,
    swept: Sequence[str],
    convention: Mapping[str, Any] | None,
    *,
    keep_user_observables: bool,
) -> Point:
    """Read the measurements of a group's jobs. Its entry names them, and each swept coupling."""
    size = group.size
    jobs = []
    for run in group.runs:
        columns = run.measurements(size)
        if not keep_user_observables:
            columns = without_user_observables(columns)
        jobs.append(Samples(run.couplings(size), columns, _ensemble_name(run), convention))

    longest = group.runs[0]
    entry: Any = dict(longest.levels[size])
    for name in swept:
        entry[name] = jobs[0].stated(longest.dim).get(name, 0.0)
    if convention:  # the first job's lam, which the summary has, does not hold for the others
        entry["lam"] = jobs[0].couplings["lam"]
    entry["job"] = "+".join(job_name(run, folder) for run in group.runs)
    return Point(entry, longest.shape(size), jobs, _is_cascade(longest), sweeps_h="h" in swept)


def pool_jobs(jobs: Sequence[Run], folder: Path, swept: Sequence[str]) -> PooledJobs:
    """Pool the independent jobs of each size and action. Of jobs that repeat, the longest counts.

    Args:
        jobs: the runs of a multirun.
        folder: the multirun's folder, within which the jobs are named.
        swept: the names of the couplings that differ between the jobs.
    """
    groups: list[_Group] = []
    left_out = {}
    for level in _levels_to_pool(jobs):
        group = next((group for group in groups if _belongs_to(level, group)), None)
        if group is None:
            groups.append(_Group(level.size, [level.run]))
            continue
        original = next((member for member in group.runs if _repeats(level.run, member)), None)
        if original is None:
            group.runs.append(level.run)
        else:
            left_out[level.run] = (
                f"Job {job_name(level.run, folder)} repeats the random numbers of job "
                f"{job_name(original, folder)}, and is left out; give it another seed to pool it."
            )

    def size_and_couplings(point: Point) -> list[float]:
        couplings = point.jobs[0].stated(len(point.shape))
        return [point.shape[0], *(couplings.get(name, 0) for name in swept)]

    same_code = not differ_in_measure_code(jobs)
    convention = shared_convention(jobs)
    points = [
        _make_point(x, folder, swept, convention, keep_user_observables=same_code) for x in groups
    ]
    return PooledJobs(sorted(points, key=size_and_couplings), left_out)
