"""Opening a run's folder under its lock, to start, resume or extend the run."""

import contextlib
from collections.abc import Iterator

from omegaconf import OmegaConf

from phi4rg.engine.hosts import Team, TeamError
from phi4rg.jobs.faults import explain_machine_faults
from phi4rg.settings.defaults import nest
from phi4rg.settings.request import Request
from phi4rg.settings.resources import check_disk
from phi4rg.store.files import write_text
from phi4rg.store.folder import RunFolder, differences
from phi4rg.store.locks import locked


def check_same_run(request: Request, team: Team) -> None:
    """Stop every process unless all of them describe the same run."""
    description = request.identity | request.counts | {"out": str(request.out.resolve())}
    first, *others = team.everyone(lambda: description)
    for index, other in enumerate(others, 1):
        differing = differences(first, other, ("in process 0", f"in process {index}"))
        if differing:
            raise TeamError(
                f"the {team.count} processes share one run, but differ in {differing}; give "
                "all the same settings, or hosts.count=1 and an out of its own to each"
            )


@contextlib.contextmanager
def opened_folder(request: Request, team: Team, *, wait: bool) -> Iterator[RunFolder | None]:
    """Hold the run's folder, or give None if the run is finished already.

    With `wait`, another process in the same folder is waited for instead of refused.
    """
    out = request.out
    with explain_machine_faults(out), contextlib.ExitStack() as lock:
        folder = RunFolder(out, read=team.leads)

        def begin() -> bool:
            # Explained here too, so that the followers are told the cause.
            with explain_machine_faults(out):
                folder.check_compatible(request.identity, request.counts)
                if not folder.has_finished(request.counts):
                    check_disk(request)
                    lock.enter_context(locked(out, wait=wait))
                    folder.begin(request.identity, request.counts)
                if not folder.finished:
                    write_text(out / "config.yaml", OmegaConf.to_yaml(nest(request.values)))
            return folder.finished

        is_finished = team.leader(begin)
        yield None if is_finished else folder
