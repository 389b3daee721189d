"""The list of a multirun's jobs, which tells of those that have left no trace of their own yet."""

from pathlib import Path
from typing import TypedDict

from phi4rg.store.documents import read_document, reporting_bad_entries, write_document

JOB_LIST = "jobs.json"
_FILE_KIND = "the list of a sweep's jobs"


class ListedJob(TypedDict):
    """A job that a command has asked for.

    Attributes:
        label: the words that tell it from the other jobs of that command, such as "kappa=0.33".
        identity: a digest of the settings that determine its results.
    """

    label: str
    identity: str


def read_job_list(sweep: Path) -> dict[str, ListedJob]:
    """Return each job under the name of its folder. A sweep without a list gives none."""
    path = sweep / JOB_LIST
    if not path.exists():
        return {}
    document = read_document(path, _FILE_KIND)
    with reporting_bad_entries(path, _FILE_KIND):
        return {
            folder: ListedJob(label=job["label"], identity=job["identity"])
            for folder, job in document["jobs"].items()
        }


def write_job_list(sweep: Path, jobs: dict[str, ListedJob]) -> None:
    """Replace the list in a sweep's folder. Only the holder of that folder's lock may do so."""
    write_document(sweep / JOB_LIST, {"jobs": jobs})
