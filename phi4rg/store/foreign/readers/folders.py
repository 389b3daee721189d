"""Reading a folder with a numbered file for each configuration, in any format."""

import contextlib
import dataclasses
import fnmatch
from collections.abc import Callable
from pathlib import Path

import numpy as np

from phi4rg.errors import UserError
from phi4rg.store.documents import read_json
from phi4rg.store.files import is_clutter
from phi4rg.store.foreign.catalog import fields_among
from phi4rg.store.foreign.raw import RawArray
from phi4rg.store.foreign.scalars import is_parameter_group, our_name

# A function that opens one file of any format. It has the arguments of a reader.
FileOpener = Callable[[Path, str | None, contextlib.ExitStack], RawArray]

# Settings, logs, figures and scripts often lie beside the fields, and never hold any.
_SUFFIXES_WITHOUT_FIELDS = (".yaml", ".yml", ".toml", ".log", ".md", ".png", ".pdf", ".py", ".sh")


def open_folder(path: Path, key: str | None, open_file: FileOpener) -> RawArray:
    """Join the files that `key` matches, or the obvious ones, with the couplings beside them.

    A coupling may be in a file such as params.json, or in one of its own such as kappa.npy.
    """
    array_files = choose_array_files(path, key)
    if not array_files:
        raise UserError(
            f"{path} has no summary.json, and no numbered files of fields; give the folder of a "
            "finished run, or a file"
        )

    arrays = {}
    for file in array_files:
        name = file.stem if our_name(file.stem) else file.name
        arrays[name] = _reopened_for_each_read(file, open_file)

    parameters = {}
    holding_fields = set(array_files)
    for file in _files_in(path):
        if file.suffix == ".json" and is_parameter_group(file.stem) and file not in holding_fields:
            parameters[file.stem] = read_json(file, "a list of couplings")
    return fields_among(path, arrays, key, attributes={"": parameters})


def _files_in(folder: Path) -> list[Path]:
    return sorted(x for x in folder.iterdir() if x.is_file() and not is_clutter(Path(x.name)))


def choose_array_files(folder: Path, key: str | None) -> list[Path]:
    """Return the files of a folder that are worth opening."""
    candidates = [x for x in _files_in(folder) if x.suffix not in _SUFFIXES_WITHOUT_FIELDS]
    # JSON beside files of another format describes them.
    other_than_json = [x for x in candidates if x.suffix != ".json"]
    numbered_json = [x for x in candidates if x.suffix == ".json" and _has_digit(x.stem)]
    return _choose_among(other_than_json, key) or _choose_among(numbered_json, key)


def _choose_among(candidates: list[Path], key: str | None) -> list[Path]:
    if key is not None:
        matching = [x for x in candidates if fnmatch.fnmatch(x.name, key) or our_name(x.stem)]
        # If nothing matches, all are opened so that the message can list them.
        return matching or candidates
    numpy_files = [x for x in candidates if x.suffix == ".npy"]
    numbered_files = [x for x in candidates if _has_digit(x.stem)]
    return numpy_files or numbered_files


def _has_digit(name: str) -> bool:
    return any(character.isdigit() for character in name)


def _reopened_for_each_read(path: Path, open_file: FileOpener) -> RawArray:
    """Return a file's array without keeping the file open, since a folder may hold a million."""

    def read_values(start: int, stop: int) -> np.ndarray:
        with contextlib.ExitStack() as open_files:
            return open_file(path, None, open_files).flat(start, stop)

    with contextlib.ExitStack() as open_files:
        raw = open_file(path, None, open_files)
    return dataclasses.replace(raw, flat=read_values)
