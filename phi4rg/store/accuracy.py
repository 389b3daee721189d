"""Reading and writing a model's accuracy, which lies beside its card as `accuracy.json`."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from phi4rg.lattice.spectra import spectrum_names
from phi4rg.rg.accuracy import LOCAL_MEANS, Accuracy, Deviation, OffCriticalTrial
from phi4rg.store.documents import read_document, reporting_bad_entries, write_document

ACCURACY = "accuracy.json"
_FILE_KIND = "a model's accuracy"


def _table_to_json(table: Mapping[str, Sequence[Deviation]]) -> dict[str, Any]:
    return {name: list(map(list, row)) for name, row in table.items()}


def accuracy_to_json(accuracy: Accuracy) -> dict[str, Any]:
    """Return the entries of an accuracy file. A `Deviation` is the pair [value, error]."""
    entries = {field.name: getattr(accuracy, field.name) for field in dataclasses.fields(accuracy)}
    return entries | {
        "sweeps": list(accuracy.sweeps),
        "deviations": _table_to_json(accuracy.deviations),
        "off_critical_trials": [
            {"distance": trial.distance, "deviations": _table_to_json(trial.deviations)}
            for trial in accuracy.off_critical_trials
        ],
        "action_changes": list(map(list, accuracy.action_changes)),
        "root_shift": list(accuracy.root_shift),
    }


def _positive(number: Any, name: str) -> float:
    if not 0 < float(number) < math.inf:
        raise ValueError(f"its {name} is not a positive number")
    return float(number)


def _check_distances(trials: Sequence[OffCriticalTrial]) -> None:
    distances = [0, *(trial.distance for trial in trials), -1]
    if not (trials and all(nearer > farther for nearer, farther in itertools.pairwise(distances))):
        raise ValueError("the distances of its off_critical_trials do not fall from 0 towards -1")


def _deviation(pair: Any) -> Deviation:
    deviation = Deviation(*map(float, pair))
    if not (math.isfinite(deviation.value) and 0 <= deviation.error < math.inf):
        raise ValueError(f"{pair} is not a value with its error")
    return deviation


def _deviations(pairs: Any, count: int, name: str) -> tuple[Deviation, ...]:
    if len(pairs) != count:
        raise ValueError(f"{name} has {len(pairs)} entries instead of {count}")
    return tuple(map(_deviation, pairs))


def accuracy_from_json(entries: dict[str, Any], path: Path) -> Accuracy:
    """Build the accuracy that the entries of the file `path` describe."""
    with reporting_bad_entries(path, _FILE_KIND):
        size = int(_positive(entries["L"], "L"))
        sweeps = tuple(int(count) for count in entries["sweeps"])
        if len(sweeps) < 2 or sweeps != tuple(2**power for power in range(len(sweeps))):
            raise ValueError("its sweeps are not 1, 2, 4, ...")
        names = (*LOCAL_MEANS, *spectrum_names((size,)))

        def read_table(table: Any, rows: Sequence[str]) -> dict[str, tuple[Deviation, ...]]:
            return {name: _deviations(table[name], len(sweeps), name) for name in rows}

        off_critical_trials = tuple(
            OffCriticalTrial(float(trial["distance"]), read_table(trial["deviations"], names))
            for trial in entries["off_critical_trials"]
        )
        _check_distances(off_critical_trials)
        return Accuracy(
            L=size,
            n=int(_positive(entries["n"], "n")),
            trajectory_length=_positive(entries["trajectory_length"], "trajectory_length"),
            relaxation_time=_positive(entries["relaxation_time"], "relaxation_time"),
            sweeps=sweeps,
            deviations=read_table(entries["deviations"], ("chi", *names)),
            off_critical_trials=off_critical_trials,
            action_changes=_deviations(
                entries["action_changes"], len(sweeps) - 1, "action_changes"
            ),
            root_shift=_deviation(entries["root_shift"]),
        )


def save_accuracy(folder: Path, accuracy: Accuracy, model_checksum: str) -> None:
    """Write into a folder the accuracy of the model that has this checksum."""
    write_document(folder / ACCURACY, {"checksum": model_checksum} | accuracy_to_json(accuracy))


def load_accuracy(folder: Path, model_checksum: str) -> Accuracy | None:
    """Read a folder's accuracy. Returns None if it has none, or that of another model."""
    path = folder / ACCURACY
    if not path.exists():
        return None
    entries = read_document(path, _FILE_KIND)
    with reporting_bad_entries(path, _FILE_KIND):
        if entries["checksum"] != model_checksum:
            return None
    return accuracy_from_json(entries, path)
