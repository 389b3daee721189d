"""Reading fields that are nested lists in JSON. Such a file is loaded whole.

Objects become groups, and a list of objects becomes numbered groups. So these all work:

    [[[0.3, ...], ...], ...]
    {"kappa": 0.33, "fields": [[[0.3, ...], ...], ...]}
    [{"kappa": 0.33, "phi": [[0.3, ...], ...]}, ...]

Several documents in one file, as in JSON Lines, count as a list of them.
"""

import contextlib
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.store.documents import dict_with_unique_keys
from phi4rg.store.files import encoding_of
from phi4rg.store.foreign.catalog import fields_among
from phi4rg.store.foreign.raw import RawArray, first_bytes

# Python's lists of numbers take several times the size of their text.
_MAX_FILE_BYTES = 2**28
_WHITE_SPACE = re.compile(r"[\s\x1a]*")  # DOS ends a file with 0x1a
_STARTS_AS_JSON = re.compile(r'\s*(\[\s*)*\{\s*"|\s*\[\s*\[')


def open_json(path: Path, key: str | None, open_files: contextlib.ExitStack) -> RawArray | None:
    """Open the fields in a JSON file, with the couplings at or above them."""
    is_called_json = path.is_file() and path.suffix.lower() in (".json", ".jsonl")
    if not (is_called_json or _STARTS_AS_JSON.match(_decoded(first_bytes(path)))):
        return None
    try:
        document = _load(path)
    except ValueError as error:
        # A table of text may also have brackets, or a line of JSON for its header.
        if not is_called_json:
            return None
        raise UserError(
            f"{path} cannot be read as JSON ({error}); write it again, or use numpy.savez"
        ) from error

    contents = _Contents(path)
    contents.add("", document)
    if "" in contents.arrays:
        key = None  # the file is a single array, which has no name to match
    return fields_among(path, contents.arrays, key, contents.attributes)


def _decoded(content: bytes) -> str:
    return content.decode(encoding_of(content), "replace")


def _load(path: Path) -> Any:
    """Return the document in a file, or a list of its documents if there are several."""
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise ValueError(f"it is over {_MAX_FILE_BYTES // 2**20} MB")
    text = _decoded(path.read_bytes())
    decoder = json.JSONDecoder(object_pairs_hook=dict_with_unique_keys)
    documents: list[Any] = []
    position = _skip_white_space(text, 0)
    while position < len(text):
        document, end = decoder.raw_decode(text, position)
        if documents and type(document) is not type(documents[0]):
            raise ValueError("it goes on after its end")
        documents.append(document)
        position = _skip_white_space(text, end)
    return documents[0] if len(documents) == 1 else documents


def _skip_white_space(text: str, position: int) -> int:
    white_space = _WHITE_SPACE.match(text, position)
    return white_space.end() if white_space else position


def _is_a_header(item: Any) -> bool:
    """Tell whether an object in a list has only single values, and so describes the others."""
    return isinstance(item, dict) and not any(isinstance(x, dict | list) for x in item.values())


class _Contents:
    """The lists of numbers in a document, and the other members of each object, by their paths."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.arrays: dict[str, RawArray] = {}
        self._statements: dict[str, dict[str, list[Any]]] = {}

    @property
    def attributes(self) -> dict[str, dict[str, Any]]:
        """For each group, its members that are no lists. One that recurs has all its values."""
        return {
            group: {name: values if values[1:] else values[0] for name, values in members.items()}
            for group, members in self._statements.items()
        }

    def add(self, name: str, value: Any) -> None:
        """Add a value, and everything inside it."""
        if isinstance(value, dict):
            for member_name, member in value.items():
                self.add(f"{name}/{member_name}".lstrip("/"), member)
        elif value is None:
            return  # null states nothing
        elif not isinstance(value, list):
            group, _, member_name = name.rpartition("/")
            # Several headers may state one thing, and must then agree.
            self._statements.setdefault(group, {}).setdefault(member_name, []).append(value)
        elif any(isinstance(item, dict) for item in value):
            for number, item in enumerate(value):
                self.add(name if _is_a_header(item) else f"{name}/{number}".lstrip("/"), item)
        else:
            self._add_array(name, value)

    def _add_array(self, name: str, lists: list[Any]) -> None:
        try:
            array = np.array(lists, np.float64)  # null becomes NaN, which is refused when read
        except (ValueError, TypeError, OverflowError) as error:
            if not isinstance(lists[0], list):
                return  # a list of labels
            raise UserError(
                f"{name or 'the list'} in {self._path} has lists of unequal lengths, or entries "
                "that are no numbers; complete or remove the field that is wrong"
            ) from error

        def read_values(start: int, stop: int) -> np.ndarray:
            return array.ravel()[start:stop]

        self.arrays[name] = RawArray(array.shape, array.dtype, read_values)
