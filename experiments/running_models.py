"""Make the models running-2d and running-3d in phi4rg/pretrained, for lam from 0.005 to 2.

A run interpolates their weights in log lam. That needs weights which change smoothly, so each model
is trained starting from its neighbour. The accuracy is measured for each model, and for the
interpolation halfway between each two. The trajectory must be there already (`trajectory.py`).

Each dimension takes half an hour on two cores. The same command resumes.

Command: python -m experiments.running_models [DIM ...]
"""

import itertools
import math
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import phi4rg
from experiments.actions import CRITICAL_THEORY
from experiments.study import command_line_by_dimension
from phi4rg.settings.levels import DEFAULT_ROOT
from phi4rg.store.accuracy import ACCURACY
from phi4rg.store.running_models import RUNNING_MODELS, folder_of_lam
from phi4rg.store.trajectories import shipped_trajectory

_MODEL_COUNT = 7
# The default model of the fixed point, from which the nearest models start.
_FIRST_MODELS = {2: "corrected-2d", 3: "corrected-3d"}
# The learning rate is a third of the default one, which keeps the weights near their start.
_TRAINING = {"steps": 3000, "learning_rate": 0.003, "calibration": 256}
_FIELDS_WITHOUT_TRAINING = 256


def _rounded(lam: float) -> float:
    return float(f"{lam:.3g}")


def _lams_of_models(dim: int) -> list[float]:
    """Return values of lam that divide the trajectory's range evenly in log lam."""
    trajectory: Any = shipped_trajectory(dim)
    lams = np.geomspace(trajectory.lowest_lam, trajectory.highest_lam, _MODEL_COUNT)
    return [_rounded(lam) for lam in lams]


def _run_training(dim: int, lam: float, work: Path, **settings: Any) -> Path:
    """Run stage=train for the last doubling to this theory. Returns the folder of the model."""
    run = phi4rg.run_stage(
        "train",
        out=work / f"{dim}d-lam{lam}",
        dim=dim,
        lam=lam,
        kappa="critical",
        seed=round(10**6 * lam),  # so that the errors of different models are independent
        matching={"running": True},
        accuracy={"L": 2 * DEFAULT_ROOT[dim]},
        **settings,
    )
    print(phi4rg.report(run.summary, full=True), flush=True)
    return run.path / "model"


def _shipped_model(dim: int, lam: float) -> str:
    """Return a shipped model's folder as a relative path, since the next model records it."""
    return os.path.relpath(folder_of_lam(dim, lam))


def _train_in_turn(dim: int, lams: Sequence[float], start: str, work: Path) -> None:
    """Train and ship a model for each lam, starting from the one before."""
    for lam in lams:
        trained = _run_training(dim, lam, work, model=start, train=_TRAINING)
        shutil.copytree(trained, folder_of_lam(dim, lam))
        start = _shipped_model(dim, lam)


def _measure_interpolation(dim: int, lam: float, work: Path) -> None:
    """Ship the accuracy of the interpolated model at this lam."""
    unchanged = {"steps": 0, "calibration": 0}
    name = RUNNING_MODELS[dim]
    model = _run_training(dim, lam, work, model=name, train=unchanged, n=_FIELDS_WITHOUT_TRAINING)
    folder = folder_of_lam(dim, lam)
    folder.mkdir()
    shutil.copyfile(model / ACCURACY, folder / ACCURACY)


def make_running_models(dim: int, work: Path) -> None:
    """Replace the shipped models of one dimension. Finished runs in `work` are used again."""
    lams = _lams_of_models(dim)
    shutil.rmtree(folder_of_lam(dim, lams[0]).parent, ignore_errors=True)

    nearest = min(lams, key=lambda lam: abs(math.log(lam / CRITICAL_THEORY[dim].lam)))
    stronger = [lam for lam in lams if lam > nearest]
    weaker = [lam for lam in reversed(lams) if lam < nearest]
    _train_in_turn(dim, [nearest, *weaker], _FIRST_MODELS[dim], work)
    _train_in_turn(dim, stronger, _shipped_model(dim, nearest), work)
    for lower, upper in itertools.pairwise(lams):
        _measure_interpolation(dim, _rounded(math.sqrt(lower * upper)), work)


if __name__ == "__main__":
    command_line_by_dimension(
        __doc__, make_running_models, RUNNING_MODELS, Path("runs/running_models")
    )
