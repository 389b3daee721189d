"""Finding the fields among the named arrays of a file or folder, and the couplings near them.

Names are paths such as "run/data/phi". Everything before the last slash is the group that holds
the array, and the root group has the name "".
"""

import collections
import dataclasses
import fnmatch
import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.fields import Shape
from phi4rg.store.foreign.flat_readers import sequence_reader
from phi4rg.store.foreign.numbered_names import group_into_series, natural_sort_key
from phi4rg.store.foreign.raw import RawArray
from phi4rg.store.foreign.scalars import (
    Entry,
    entries_in,
    is_parameter_group,
    our_name,
    scalars_among,
)

# The name of the fields in the files of the paper's authors, and in our exports.
_USUAL_NAME = "phi"
# The smallest lattice is 4 x 4, so an array with fewer values holds no field.
_MIN_FIELD_SITES = 16
# A coupling may be stored once for each configuration. A larger array is not loaded to look.
_MAX_COUPLING_VALUES = 2**22
_MAX_NAMES_IN_MESSAGE = 8

Arrays = Mapping[str, RawArray]
# The attributes of each group or array, under its name.
Attributes = Mapping[str, Mapping[str, Any]]


class _Selection(NamedTuple):
    """The arrays that hold the fields, and the name or pattern that stands for them all."""

    pattern: str
    names: list[str]


def fields_among(
    path: Path, arrays: Arrays, key: str | None, attributes: Attributes | None = None
) -> RawArray:
    """Pick the fields out of a file's arrays. Every reader of a format with names ends with this.

    Args:
        path: the file, for messages.
        arrays: all its arrays by name.
        key: the user's name for the fields, in which * stands for any text. Without it, they are
            the array `phi` or the only candidate.
        attributes: the attributes of its groups and arrays, under their names.

    Returns:
        The array of fields, whose `scalars` are what is stated at it or above it. Numbered arrays
        are joined in the order of their numbers.
    """
    selection = _select(path, arrays, key)
    names = sorted(selection.names, key=natural_sort_key)
    entries = _entries_by_group(arrays, attributes or {})

    @functools.cache
    def scalars_of(group: str) -> dict[str, Any]:
        return scalars_among(path, entries.get(group, []))

    parts = []
    for name in names:
        # A ChainMap prefers its earlier maps, so the statement nearest to the array counts.
        inherited = [scalars_of(group) for group in _self_and_ancestors(name)]
        scalars = dict(collections.ChainMap(arrays[name].scalars, *inherited))
        parts.append(dataclasses.replace(arrays[name], scalars=scalars))
    if len(parts) == 1:
        return parts[0]

    # Only arrays that the user asked to join may hold different numbers of fields.
    _check_one_ensemble(path, names, parts, lengths_may_differ=key is not None)
    return _stack(parts, pattern=None if key else selection.pattern)


# Names


def _parent(name: str) -> str:
    return name.rpartition("/")[0]


def base_name(name: str) -> str:
    """Return a name without its groups: "phi" for "run/data/phi"."""
    return name.rpartition("/")[2]


def _self_and_ancestors(name: str) -> Iterator[str]:
    """Yield a name, the group that holds it, and so on up to the root."""
    yield name
    while name:
        name = _parent(name)
        yield name


# Which arrays are the fields


def _select(path: Path, arrays: Arrays, key: str | None) -> _Selection:
    """Choose the arrays that `key` names, or without one the obvious ones."""
    large_enough = [name for name, array in arrays.items() if array.size >= _MIN_FIELD_SITES]
    series = group_into_series(large_enough)

    # Fields are most likely to be an array of several axes, and otherwise a series of flat arrays.
    # The last resort is an array that is too small, so that a later message can say so.
    multidimensional = {
        pattern: names for pattern, names in series.items() if _has_two_long_axes(arrays[names[0]])
    }
    numbered = {pattern: names for pattern, names in series.items() if len(names) > 1}
    last_resort = {name: [name] for name, array in arrays.items() if len(array.shape) > 1}
    candidates = multidimensional or numbered or last_resort

    if key is not None:
        return _select_by_key(path, arrays, key, suggestions=list(candidates or arrays))
    if _USUAL_NAME in candidates:
        return _Selection(_USUAL_NAME, [_USUAL_NAME])
    usual_in_a_group = [x for x in multidimensional | numbered if base_name(x) == _USUAL_NAME]
    if len(usual_in_a_group) == 1:
        pattern = usual_in_a_group[0]
        return _Selection(pattern, series[pattern])
    return _select_only_candidate(path, candidates)


def _has_two_long_axes(array: RawArray) -> bool:
    return max(array.shape) < array.size


def _select_by_key(path: Path, arrays: Arrays, key: str, suggestions: list[str]) -> _Selection:
    key = key.strip("/")
    names = [key] if key in arrays else fnmatch.filter(arrays, key)
    if not names:
        raise UserError(f"input_key={key} is not in {path}; give one of {_listing(suggestions)}")
    return _Selection(key, names)


def _select_only_candidate(path: Path, candidates: dict[str, list[str]]) -> _Selection:
    patterns = list(candidates)
    if not patterns:
        raise UserError(f"{path} has no array of two or more axes; give a file of fields")
    if len(patterns) > 1:
        raise UserError(
            f"{path} holds several arrays ({_listing(patterns)}); "
            f"name the fields with input_key={patterns[0]}"
        )
    return _Selection(patterns[0], candidates[patterns[0]])


def _listing(names: list[str]) -> str:
    return ", ".join(names[:_MAX_NAMES_IN_MESSAGE])


# What is stated about them


def _entries_by_group(arrays: Arrays, attributes: Attributes) -> dict[str, list[Entry]]:
    """Collect the attributes and the small arrays that describe each group."""
    groups_with_fields: set[str] = set()
    for name, array in arrays.items():
        if len(array.shape) > 1 and array.size >= _MIN_FIELD_SITES:
            groups_with_fields.update(_self_and_ancestors(name))

    entries: dict[str, list[Entry]] = collections.defaultdict(list)
    for group, group_attributes in attributes.items():
        described = _group_described_by(group, groups_with_fields)
        entries[described] += entries_in(group_attributes)
    for name, array in arrays.items():
        if _may_state_couplings(base_name(name), array):
            described = _group_described_by(_parent(name), groups_with_fields)
            entries[described].append(Entry(base_name(name), array.read_all()))
    return entries


def _group_described_by(group: str, groups_with_fields: set[str]) -> str:
    """Return the group to which the entries in `group` apply.

    Usually that is the group itself. But one such as "run/params", which holds no fields, describes
    its parent "run", and so does everything inside it.
    """
    described = group
    for ancestor in _self_and_ancestors(group):
        if ancestor not in groups_with_fields and is_parameter_group(base_name(ancestor)):
            described = _parent(ancestor)
    return described


def _may_state_couplings(name: str, array: RawArray) -> bool:
    """Tell whether an array is named like a coupling or a record of them, and is small enough."""
    is_record = is_parameter_group(name) and array.size == 1
    is_small = len(array.shape) < 3 and array.size <= _MAX_COUPLING_VALUES
    return (our_name(name) is not None or is_record) and is_small


# Joining numbered arrays


def _check_one_ensemble(
    path: Path, names: list[str], parts: list[RawArray], *, lengths_may_differ: bool
) -> None:
    """Refuse to join arrays that differ in their shape, their number type or their couplings."""

    def traits(part: RawArray) -> dict[str, Any]:
        shape = part.shape[1:] if lengths_may_differ else part.shape
        return {"shape": shape, "type": part.dtype.name, "couplings": part.scalars}

    expected = traits(parts[0])
    for name, part in zip(names, parts, strict=True):
        for trait, value in traits(part).items():
            if value != expected[trait]:
                raise UserError(
                    f"in {path}, {names[0]} and {name} differ in {trait} ({expected[trait]} and "
                    f"{value}); name one ensemble with input_key, in which * stands for any text"
                )


def _stack(parts: list[RawArray], pattern: str | None) -> RawArray:
    """Make one row-major array of several, which follow one another along its first axis."""

    def read_part(index: int, start: int, stop: int) -> np.ndarray:
        return parts[index].read_row_major(start, stop)

    return RawArray(
        shape=_stacked_shape(parts),
        dtype=parts[0].dtype,
        flat=sequence_reader([part.size for part in parts], read_part),
        scalars=parts[0].scalars,
        stacked=True,
        pattern=pattern,
    )


def _stacked_shape(parts: list[RawArray]) -> Shape:
    """Give parts of equal length a new first axis, and join others along the one they have."""
    first_axes = [part.shape[:1] for part in parts]
    if len(set(first_axes)) == 1:
        return (len(parts), *parts[0].shape)
    total_length = sum(length for (length,) in first_axes)
    return (total_length, *parts[0].shape[1:])
