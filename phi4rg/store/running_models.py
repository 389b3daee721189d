"""The shipped models for the standard action at any lam of its trajectory.

The folders `running-2d` and `running-3d` hold a model for each of a few values of lam. Each was
trained starting from its neighbour, so that the weights are smooth functions of log lam, and are
interpolated. The accuracy was measured at those values, and halfway between them.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from phi4rg.rg.accuracy import Accuracy, Deviation, OffCriticalTrial
from phi4rg.store.accuracy import ACCURACY, accuracy_from_json
from phi4rg.store.documents import read_document
from phi4rg.store.ladders import PRETRAINED

if TYPE_CHECKING:
    from phi4rg.flow.upscaler import Model

# What the setting `model` calls them, by dimension.
RUNNING_MODELS = {2: "running-2d", 3: "running-3d"}
_FOLDER_PREFIX = "lam-"
_WEIGHTS_POINTS = 4  # a cubic through the nearest models


def folder_of_lam(dim: int, lam: float) -> Path:
    """Return the folder of the model, or only of the accuracy, at one lam."""
    return PRETRAINED / RUNNING_MODELS[dim] / f"{_FOLDER_PREFIX}{lam}"


def _lams_with(dim: int, file_name: str) -> list[float]:
    files = (PRETRAINED / RUNNING_MODELS[dim]).glob(f"{_FOLDER_PREFIX}*/{file_name}")
    return sorted(float(file.parent.name.removeprefix(_FOLDER_PREFIX)) for file in files)


def interpolation_weights(lams: Sequence[float], lam: float, points: int) -> dict[float, float]:
    """Return the weights of Lagrange's interpolation in log lam, through some points around `lam`.

    Beyond either end of the ascending `lams`, that end has all the weight.
    """
    lam = min(max(lam, lams[0]), lams[-1])
    first = int(np.searchsorted(lams, lam)) - points // 2
    first = max(0, min(first, len(lams) - points))
    around = lams[first : first + points]
    weights = {}
    for point in around:
        others = [other for other in around if other != point]
        weights[point] = math.prod(math.log(lam / x) / math.log(point / x) for x in others)
    return {point: weight for point, weight in weights.items() if weight}


def nearest_model_folder(dim: int, lam: float) -> Path:
    """Return the folder of the stored model whose lam is nearest."""
    weights = interpolation_weights(_lams_with(dim, "model.json"), lam, points=2)
    return folder_of_lam(dim, max(weights, key=lambda point: weights[point]))


@functools.cache
def _stored_model(dim: int, lam: float) -> "Model":
    from phi4rg.store.models import load_model  # Flax and Orbax are slow to import

    return load_model(folder_of_lam(dim, lam))


def interpolated_model(dim: int, lam: float) -> "Model":
    """Return the model that doubles the next coarser theory to the standard action at this lam."""
    import jax

    weights = interpolation_weights(_lams_with(dim, "model.json"), lam, _WEIGHTS_POINTS)

    def weighted_sum(*arrays: np.ndarray) -> np.ndarray:
        terms = zip(weights.values(), arrays, strict=True)
        total = sum(weight * np.asarray(array, float) for weight, array in terms)
        return np.asarray(total, np.float32)

    return jax.tree.map(weighted_sum, *(_stored_model(dim, point) for point in weights))


def _stored_accuracy(dim: int, lam: float) -> Accuracy:
    path = folder_of_lam(dim, lam) / ACCURACY
    return accuracy_from_json(read_document(path, "a model's accuracy"), path)


def interpolated_accuracy(dim: int, lam: float) -> Accuracy:
    """Return the accuracy of `interpolated_model`, from the two nearest measurements."""
    weights = interpolation_weights(_lams_with(dim, ACCURACY), lam, points=2)
    measured = [_stored_accuracy(dim, point) for point in weights]

    def mean(values: Sequence) -> np.ndarray:
        return np.average(np.array(values, float), 0, list(weights.values()))

    def mean_row(rows: Sequence[Sequence[Deviation]]) -> tuple[Deviation, ...]:
        return tuple(Deviation(*pair) for pair in mean(rows).tolist())

    def mean_table(tables: Sequence[Mapping[str, Sequence[Deviation]]]) -> dict:
        return {name: mean_row([table[name] for table in tables]) for name in tables[0]}

    def mean_trial(trials: Sequence[OffCriticalTrial]) -> OffCriticalTrial:
        distances, tables = zip(*trials, strict=True)
        return OffCriticalTrial(float(mean(distances)), mean_table(tables))

    trials_by_position = zip(*(x.off_critical_trials for x in measured), strict=True)
    return dataclasses.replace(
        measured[0],
        n=min(accuracy.n for accuracy in measured),
        trajectory_length=float(mean([x.trajectory_length for x in measured])),
        relaxation_time=float(mean([x.relaxation_time for x in measured])),
        deviations=mean_table([x.deviations for x in measured]),
        off_critical_trials=tuple(map(mean_trial, trials_by_position)),
        action_changes=mean_row([x.action_changes for x in measured]),
        root_shift=Deviation(*mean([x.root_shift for x in measured]).tolist()),
    )
