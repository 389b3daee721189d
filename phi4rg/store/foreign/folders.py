"""A folder with a numbered file for each configuration."""

import contextlib
import dataclasses
import fnmatch
from collections.abc import Callable
from pathlib import Path

import numpy as np

from phi4rg.errors import UserError
from phi4rg.store.files import is_clutter, read_json
from phi4rg.store.foreign.catalog import fields_among
from phi4rg.store.foreign.raw import RawArray
from phi4rg.store.foreign.stated import holds_parameters, our_name

Reader = Callable[[Path, str | None, contextlib.ExitStack], RawArray]
_BESIDE = (".json", ".yaml", ".yml", ".toml", ".log", ".md", ".png", ".pdf", ".py", ".sh")


def _closed(path: Path, read: Reader) -> RawArray:
    """A file's array, which is opened again for each read: a folder may hold a million."""

    def flat(start: int, stop: int) -> np.ndarray:
        with contextlib.ExitStack() as files:
            return read(path, None, files).flat(start, stop)

    with contextlib.ExitStack() as files:
        return dataclasses.replace(read(path, None, files), flat=flat)


def open_folder(path: Path, key: str | None, read: Reader) -> RawArray:
    """The files that `key` matches, or the obvious ones, with the couplings in a params.json."""
    files = sorted(x for x in path.iterdir() if x.is_file() and not is_clutter(Path(x.name)))
    chosen = [x for x in files if x.suffix not in _BESIDE]
    if key is not None:
        matching = [x for x in chosen if fnmatch.fnmatch(x.name, key) or our_name(x.stem)]
        chosen = matching or chosen
    else:
        chosen = [x for x in chosen if x.suffix == ".npy"] or [
            x for x in chosen if any(map(str.isdigit, x.stem))
        ]
    if not chosen:
        raise UserError(
            f"{path} has no summary.json, and no numbered files of fields; give the folder of a "
            "finished run, or a file"
        )
    arrays = {x.stem if our_name(x.stem) else x.name: _closed(x, read) for x in chosen}
    notes = (x for x in files if x.suffix == ".json" and holds_parameters(x.stem))
    stated = {x.stem: read_json(x, "a list of couplings") for x in notes}
    return fields_among(path, arrays, key, {"": stated})
