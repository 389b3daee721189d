"""Opening a folder of results, whichever kind it holds."""

from pathlib import Path

from phi4rg.results.multiruns import is_multirun
from phi4rg.results.runs import Run
from phi4rg.results.sweeps import Sweep
from phi4rg.store.files import local_path


def load(path: Path | str) -> Run:
    """Open a run or a sweep. An unfinished sample or cascade opens with the fields that it has.

    Args:
        path: the folder that was given as `out`.

    Returns:
        A `Run`. For the folder of a multirun, or of the analysis of one, it is a `Sweep`.
    """
    if is_multirun(local_path(path)):
        return Sweep(path)
    run = Run(path)
    return Sweep(path) if "sweep" in run.summary else run
