"""Opening the jobs of a multirun, and telling which of them are missing or unfinished."""

from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.results.pooling import job_name
from phi4rg.results.runs import Run, runs_beneath
from phi4rg.store.folder import is_run, is_unfinished
from phi4rg.store.job_lists import JOB_LIST, read_job_list
from phi4rg.store.progress import NothingFinished, finished_rows_of_run


def is_multirun(path: Path) -> bool:
    """Tell whether this is the folder of a multirun, even one of which no job has begun."""
    return bool(runs_beneath(path)) or ((path / JOB_LIST).exists() and not is_run(path))


def _has_results(job: Path) -> bool:
    if not is_unfinished(job):
        return is_run(job)
    try:
        finished_rows_of_run(job)
    except NothingFinished:
        return False
    return True


def open_jobs(folder: Path) -> list[Run]:
    """Open every job of a multirun that has results. An unfinished one gives what it has."""
    jobs = [Run(path) for path in runs_beneath(folder) if _has_results(path)]
    if not jobs:
        raise UserError(f"no job in {folder} has a result yet; run the sweep's command again")
    return jobs


def missing_jobs(folder: Path) -> list[str]:
    """Describe each job that was asked for or begun, and has no result: "2 (kappa=0.33)"."""
    labels = dict.fromkeys(runs_beneath(folder), "")
    for job_list in [*folder.glob(JOB_LIST), *sorted(folder.glob(f"*/{JOB_LIST}"))]:
        for name, job in read_job_list(job_list.parent).items():
            labels[job_list.parent / name] = f" ({job['label']})"
    return [
        f"{path.relative_to(folder).as_posix()}{label}"
        for path, label in labels.items()
        if not _has_results(path)
    ]


def note_on_missing_jobs(missing: list[str]) -> str:
    """Tell the user of the jobs that `missing_jobs` has found."""
    return (
        f"These jobs have no result yet, and are missing here: {'; '.join(missing)}. The sweep's "
        "command runs them."
    )


def note_on_unfinished_job(run: Run, folder: Path) -> str:
    """Tell the user how much of an unfinished job of the multirun in `folder` is used."""
    return (
        f"Job {job_name(run, folder)} is unfinished: {run.levels[max(run.levels)]['n']} of its "
        f"{run.summary['unfinished']['wanted']} configurations are used."
    )
