"""A run's folder: what it is for, who may write to it, and what has been decided so far."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import same_value
from phi4rg.records import Summary
from phi4rg.store.files import entries_of, read_document, write_document

STATE, SUMMARY = "run.json", "summary.json"
_WHAT = "the state of a run"
_OUTPUTS = (SUMMARY, "config.yaml", "kernel.json", "model", "L[0-9]*", "fields.*", "observables.*")


def differences(
    there: dict[str, Any], here: dict[str, Any], places: tuple[str, str] = ("there", "here")
) -> str:
    """The keys in which two runs differ, with both values; empty if there are none."""
    keys = ["stage"] if there.get("stage") != here["stage"] else sorted(there.keys() | here)
    pairs = {key: (there.get(key, "unset"), here.get(key, "unset")) for key in keys}
    unlike = ((key, a, b) for key, (a, b) in pairs.items() if not same_value(a, b))
    return ", ".join(f"{key} ({a} {places[0]}, {b} {places[1]})" for key, a, b in unlike)


class RunFolder:
    """The state in `run.json`. Only the holder of the lock may call the methods that write.

    A process that only follows another is told the state, and does not `read` it.
    """

    def __init__(self, path: Path, *, read: bool = True) -> None:
        self.path = path
        self._state: dict[str, Any] = {}
        if read:
            self.reload()

    def reload(self) -> None:
        """Read what another process decided."""
        if (self.path / STATE).exists():
            state = read_document(self.path / STATE, _WHAT)
            with entries_of(self.path / STATE, _WHAT):
                self._state = {k: state[k] for k in ("identity", "counts", "finished", "decided")}
                self._state["identity"].pop("block_sites", None)  # older runs list it

    @property
    def finished(self) -> bool:
        """Whether everything that was asked for is there."""
        return bool(self._state.get("finished"))

    @property
    def identity(self) -> dict[str, Any]:
        """What the run is for; nothing, if none was begun."""
        return dict(self._state.get("identity", {}))

    def has_finished(self, counts: dict[str, int]) -> bool:
        """Whether a request for these counts has nothing left to do."""
        return self.finished and counts == self._state["counts"]

    def admit(self, identity: dict[str, Any], counts: dict[str, int]) -> None:
        """Refuse a request that would mix with, overwrite or shorten what is here."""
        if not self._state:
            found = [p.name for pattern in _OUTPUTS for p in self.path.glob(pattern)]
            if found:
                raise UserError(
                    f"out={self.path} already holds {found[0]}, which is not from a run that can "
                    "be resumed; give another out"
                )
            return
        if differing := differences(self._state["identity"], identity):
            raise UserError(
                f"out={self.path} holds a run that differs in {differing}; "
                "give another out, or the same settings"
            )
        for key, count in self._state["counts"].items():
            if counts.get(key, count) < count:
                raise UserError(
                    f"out={self.path} is a run of {key}={count}, which {key}={counts[key]} would "
                    f"shorten; ask for at least {count}, or give another out"
                )

    def begin(self, identity: dict[str, Any], counts: dict[str, int]) -> None:
        """Start, resume or extend the run. A finished one with these counts is left as it is."""
        self.reload()
        self.admit(identity, counts)
        if counts != self._state.get("counts"):
            decided = self._state.get("decided", {})
            self._save(identity=identity, counts=counts, finished=False, decided=decided)

    def decided(self, name: str) -> Any:
        """What `decide` recorded under this name, or None."""
        return self._state.get("decided", {}).get(name)

    def decide(self, name: str, compute: Callable[[], Any]) -> Any:
        """`compute()` the first time and its recorded result ever after, as plain JSON values."""
        if self.decided(name) is None:
            value = compute()
            self._save(decided=self._state["decided"] | {name: value})
        return self.decided(name)

    def finish(self, summary: Summary) -> None:
        """Write the summary and close the run."""
        write_document(self.path / SUMMARY, dict(summary))
        self._save(finished=True)

    def _save(self, **changes: Any) -> None:
        write_document(self.path / STATE, self._state | changes)
        self.reload()


def is_run(path: Path) -> bool:
    """Whether this is the folder of a run, finished or not."""
    return (path / SUMMARY).exists() or (path / STATE).exists()


def read_summary(path: Path) -> Summary:
    """The summary of a finished run."""
    if (path / STATE).exists() and not RunFolder(path).finished:
        raise UserError(f"the run in {path} is unfinished; run its command again to complete it")
    if not (path / SUMMARY).exists():
        raise UserError(f"{path} has no {SUMMARY}; give the folder of a finished run")
    return cast(Summary, read_document(path / SUMMARY, "a run's summary"))
