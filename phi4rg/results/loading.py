"""Opening a folder of results, whichever kind it holds."""

from pathlib import Path

from phi4rg.results.runs import Run, runs_beneath
from phi4rg.results.sweeps import Sweep
from phi4rg.store.files import local_path


def load(path: Path | str) -> Run:
    """Open a finished run or sweep.

    Args:
        path: the folder that was given as `out`.

    Returns:
        A `Run`. For the folder of a multirun, or of the analysis of one, it is a `Sweep`.
    """
    if runs_beneath(local_path(path)):
        return Sweep(path)
    run = Run(path)
    return Sweep(path) if "sweep" in run.summary else run
