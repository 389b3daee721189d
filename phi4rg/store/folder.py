"""A run's folder: what the run is for, what it has decided so far, and whether it is finished.

The file `run.json` lets the same command resume or extend a run, and keeps any other command from
mixing its results in. It has four entries:

    identity   the settings that determine the results; they can never change
    counts     the settings that may grow, such as the number of configurations. They may also
               shrink again, down to those with which the run last finished
    decided    what the pilots found, so that a restart goes on with the same values
    finished   whether everything that `counts` asks for is there
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import same_value
from phi4rg.records import Summary
from phi4rg.store.documents import read_document, reporting_bad_entries, write_document

# The names of the documents in a run's folder.
STATE = "run.json"
SUMMARY = "summary.json"
SECONDS = "seconds.json"
OUTLINE = "outline.json"  # only in an unfinished run; see results/outlines.py

_STATE_KIND = "the state of a run"
_SUMMARY_KIND = "a run's summary"
_STATE_ENTRIES = ("identity", "counts", "finished", "decided")
# What a run may write. A folder that has any of these but no state must not be written over.
_OUTPUT_PATTERNS = (
    SUMMARY, "config.yaml", "kernel.json", "model", "L[0-9]*", "fields.*", "observables.*",
)  # fmt: skip


def differences(
    there: dict[str, Any], here: dict[str, Any], places: tuple[str, str] = ("there", "here")
) -> str:
    """Describe how the identities of two runs differ.

    Args:
        there: the identity of one run.
        here: the identity of the other.
        places: the words with which the text refers to the two.

    Returns:
        A text such as "seed (1 there, 2 here)", which is empty if they are the same.
    """
    same_stage = there.get("stage") == here["stage"]
    # Two stages differ in most of their keys, and listing those would hide the cause.
    keys = sorted(there.keys() | here.keys()) if same_stage else ["stage"]
    place_there, place_here = places
    descriptions = []
    for key in keys:
        value_there = there.get(key, "unset")
        value_here = here.get(key, "unset")
        if not same_value(value_there, value_here):
            descriptions.append(f"{key} ({value_there} {place_there}, {value_here} {place_here})")
    return ", ".join(descriptions)


def count_key(size: int) -> str:
    """Return the name under which `counts` lists the level of this size."""
    return f"n at L{size}"


class RunFolder:
    """The state in `run.json`. Only the holder of the lock may call the methods that write."""

    def __init__(self, path: Path, *, read: bool = True) -> None:
        """Open a folder, which need not exist yet.

        Args:
            path: the run's folder.
            read: false for a process that only follows another, which tells it the state.
        """
        self.path = path
        self._state: dict[str, Any] = {}
        if read:
            self.reload()

    def reload(self) -> None:
        """Read the state again, since another process may have changed it."""
        state_path = self.path / STATE
        if not state_path.exists():
            return
        document = read_document(state_path, _STATE_KIND)
        with reporting_bad_entries(state_path, _STATE_KIND):
            self._state = {name: document[name] for name in _STATE_ENTRIES}
            # A stored identity may list this key, which must not keep the run from resuming.
            self._state["identity"].pop("block_sites", None)

    @property
    def finished(self) -> bool:
        """Whether everything that was asked for is there."""
        return bool(self._state.get("finished"))

    @property
    def identity(self) -> dict[str, Any]:
        """The settings that determine the run's results. It is empty if no run was begun."""
        return dict(self._state.get("identity", {}))

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of configurations that were asked for. Only an ensemble has any."""
        return dict(self._state.get("counts", {}))

    def count_at(self, size: int) -> int:
        """Return how many configurations were asked for at the level of this size."""
        return self.counts[count_key(size)]

    def has_finished(self, counts: dict[str, int]) -> bool:
        """Tell whether a request for these counts has nothing left to do."""
        return self.finished and counts == self._state["counts"]

    def check_compatible(self, identity: dict[str, Any], counts: dict[str, int]) -> None:
        """Refuse a request that would overwrite, mix with or shorten what is here."""
        if not self._state:
            self._refuse_to_overwrite()
            return
        self._refuse_to_mix(identity)
        self._refuse_to_shorten(counts)

    def _refuse_to_overwrite(self) -> None:
        for pattern in _OUTPUT_PATTERNS:
            output = next(self.path.glob(pattern), None)
            if output is not None:
                raise UserError(
                    f"out={self.path} already holds {output.name}, which is not from a run that "
                    "can be resumed; give another out"
                )

    def _refuse_to_mix(self, identity: dict[str, Any]) -> None:
        differing = differences(self._state["identity"], identity)
        if differing and not differences(self.identity | {"input": identity["input"]}, identity):
            raise UserError(
                f"out={self.path} holds a run that differs in input: it read other fields, or the "
                "same input before that changed or grew; give another out"
            )
        if differing:
            raise UserError(
                f"out={self.path} holds a run that differs in {differing}; "
                "give another out, or the same settings"
            )

    def _refuse_to_shorten(self, counts: dict[str, int]) -> None:
        """Keep what the run had when it last finished. What was only asked for may be given up."""
        if not (self.counts and (self.path / SUMMARY).exists()):
            return
        for size, finished_count in last_finished_counts(self.path).items():
            count = counts.get(count_key(size), finished_count)
            if count < finished_count:
                raise UserError(
                    f"out={self.path} holds a finished run of n={finished_count} at L={size}, "
                    f"which n={count} would shorten; ask for at least {finished_count}, or give "
                    "another out"
                )

    def begin(self, identity: dict[str, Any], counts: dict[str, int]) -> None:
        """Start, resume or extend the run. A finished one with these counts is left as it is."""
        self.reload()
        self.check_compatible(identity, counts)
        if counts != self._state.get("counts"):
            decisions = self._state.get("decided", {})
            self._save(identity=identity, counts=counts, finished=False, decided=decisions)

    def decided(self, name: str) -> Any:
        """Return what `decide` recorded under this name, or None."""
        return self._state.get("decided", {}).get(name)

    def decide(self, name: str, compute: Callable[[], Any]) -> Any:
        """Call `compute` once in the life of the run, and return its recorded result ever after.

        The result is read back from the file even the first time, as plain JSON values. A
        restarted run therefore sees exactly what the first one saw.
        """
        if self.decided(name) is None:
            decision = compute()
            self._save(decided=self._state["decided"] | {name: decision})
        return self.decided(name)

    def finish(self, summary: Summary) -> None:
        """Write the summary and mark the run finished."""
        write_document(self.path / SUMMARY, dict(summary))
        self._save(finished=True)
        (self.path / OUTLINE).unlink(missing_ok=True)

    def _save(self, **changes: Any) -> None:
        write_document(self.path / STATE, self._state | changes)
        self.reload()


def is_run(path: Path) -> bool:
    """Tell whether this is the folder of a run, finished or not."""
    return (path / SUMMARY).exists() or (path / STATE).exists()


def is_unfinished(path: Path) -> bool:
    """Tell whether this is the folder of a run that was stopped, or is still running."""
    return (path / STATE).exists() and not RunFolder(path).finished


def read_seconds(path: Path) -> dict[str, float]:
    """Read the wall time that a run has spent on each level so far, under its L as text."""
    if not (path / SECONDS).exists():
        return {}
    return read_document(path / SECONDS, "a run's times").get("seconds", {})


def read_summary(path: Path) -> Summary:
    """Read the summary in the folder of a finished run."""
    if is_unfinished(path):
        raise UserError(f"the run in {path} is unfinished; run its command again to complete it")
    if not (path / SUMMARY).exists():
        raise UserError(f"{path} has no {SUMMARY}; give the folder of a finished run")
    return read_last_summary(path)


def read_last_summary(path: Path) -> Summary:
    """Read the summary with which a run last finished, even if it is being extended now."""
    return cast(Summary, read_document(path / SUMMARY, _SUMMARY_KIND))


def last_finished_counts(path: Path) -> dict[int, int]:
    """Return for each L how many configurations a run had when it last finished."""
    summary = read_last_summary(path)
    with reporting_bad_entries(path / SUMMARY, _SUMMARY_KIND):
        return {level["L"]: level["n"] for level in summary["levels"]}
