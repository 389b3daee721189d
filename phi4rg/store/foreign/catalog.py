"""Finding the fields among the named arrays of a file or folder, and the couplings near them."""

import collections
import dataclasses
import fnmatch
import functools
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from phi4rg.errors import UserError
from phi4rg.store.foreign.raw import RawArray, in_sequence
from phi4rg.store.foreign.stated import holds_parameters, our_name, scalars_among

_USUAL_KEY = "phi"
_FEWEST_SITES, _LARGEST_RECORD = 16, 2**22
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
_COUPLING = re.compile(
    r"(?<![a-z])(k|kappa|l|la|lam|lambda|b|beta|g|h|m|mass|msq|\u03ba|\u03bb)[-_=]*$", re.IGNORECASE
)


def _in_natural_order(name: str) -> list[Any]:
    return [float(x) if i % 2 else x for i, x in enumerate(_NUMBER.split(name))]


def _pattern(names: list[str]) -> str | None:
    """That of names which differ only in counters, and not in a coupling or a size."""
    columns = list(zip(*map(_NUMBER.split, names), strict=True))
    pattern = ""
    for column in columns:
        varies = len(set(column)) > 1
        if varies and (_COUPLING.search(pattern) or not "".join(column).isdigit()):
            return None
        pattern += "*" if varies else column[0]
    return pattern


def _series(names: Collection[str]) -> dict[str, list[str]]:
    """Each set of numbered names under its pattern, and every other name under itself."""
    alike = collections.defaultdict(list)
    for name in names:
        alike[_NUMBER.sub("#", name)].append(name)
    found: dict[str, list[str]] = {}
    for group in alike.values():
        if pattern := _pattern(group):
            found[pattern] = group
            continue
        by_counter = collections.defaultdict(list)
        for name in group:
            by_counter[re.sub(r"\d+(\D*)$", r"*\1", name)].append(name)
        for part in by_counter.values():
            found |= {own: part} if (own := _pattern(part)) else {name: [name] for name in part}
    return found


def _choose(path: Path, arrays: Mapping[str, RawArray], key: str | None) -> tuple[str, list[str]]:
    """The name or pattern of the fields, and the names that it stands for."""
    series = _series([name for name, x in arrays.items() if x.size >= _FEWEST_SITES])
    tables = {k: x for k, x in series.items() if max(arrays[x[0]].shape) < arrays[x[0]].size}
    vectors = {k: x for k, x in series.items() if len(x) > 1}
    candidates = tables or vectors or {k: [k] for k, x in arrays.items() if len(x.shape) > 1}
    if key is not None:
        key = key.strip("/")
        if not (names := [key] if key in arrays else fnmatch.filter(arrays, key)):
            options = ", ".join(list(candidates or arrays)[:8])
            raise UserError(f"input_key={key} is not in {path}; give one of {options}")
        return key, names
    if _USUAL_KEY in candidates:
        return _USUAL_KEY, [_USUAL_KEY]
    usual = [k for k in (*tables, *vectors) if k.rpartition("/")[2] == _USUAL_KEY]
    if len(set(usual)) == 1:
        return usual[0], series[usual[0]]
    if not candidates:
        raise UserError(f"{path} has no array of two or more axes; give a file of fields")
    if len(candidates) > 1:
        raise UserError(
            f"{path} holds several arrays ({', '.join(list(candidates)[:8])}); "
            f"name the fields with input_key={next(iter(candidates))}"
        )
    return next(iter(candidates.items()))


def _ancestors(name: str) -> Iterator[str]:
    """A name, the group that holds it, and so on up to the root."""
    yield name
    while name:
        yield (name := name.rpartition("/")[0])


def _statements(
    arrays: Mapping[str, RawArray], attributes: Mapping[str, Mapping[str, Any]]
) -> dict[str, list[tuple[str, Any]]]:
    """What each group says. One such as `params`, with no fields, speaks for its parent."""
    large = (k for k, x in arrays.items() if len(x.shape) > 1 and x.size >= _FEWEST_SITES)
    with_fields = {group for name in large for group in _ancestors(name)}
    said: dict[str, list[tuple[str, Any]]] = collections.defaultdict(list)

    def speaker(group: str) -> str:
        outer = [x for x in _ancestors(group) if x not in with_fields]
        inner = [x for x in outer if holds_parameters(x.rpartition("/")[2])]
        return inner[-1].rpartition("/")[0] if inner else group

    for group, entries in attributes.items():
        said[speaker(group)] += entries.items()
    for name, array in arrays.items():
        group, _, leaf = name.rpartition("/")
        record = holds_parameters(leaf) and array.size == 1
        readable = len(array.shape) < 3 and array.size <= _LARGEST_RECORD
        if (our_name(leaf) or record) and readable:
            said[speaker(group)].append((leaf, array.whole()))
    return said


def _stack(path: Path, names: list[str], parts: list[RawArray], asked: bool) -> RawArray:
    """One array of these, which must be alike. Batches that were `asked` for may differ in n."""
    first = parts[0]
    for name, part in zip(names, parts, strict=True):
        for what, ours, theirs in (
            ("shape", first.shape[asked:], part.shape[asked:]),
            ("type", first.dtype.name, part.dtype.name),
            ("couplings", first.scalars, part.scalars),
        ):
            if ours != theirs:
                raise UserError(
                    f"in {path}, {names[0]} and {name} differ in {what} ({ours} and {theirs}); "
                    "name one ensemble with input_key, in which * stands for any text"
                )
    lengths = [part.shape[:1] for part in parts]
    lead = (len(parts), *lengths[0]) if len(set(lengths)) == 1 else (sum(x for (x,) in lengths),)
    flat = in_sequence([x.size for x in parts], lambda i, a, b: parts[i].in_row_order(a, b))
    return RawArray((*lead, *first.shape[1:]), first.dtype, flat, first.scalars, stacked=True)


def fields_among(
    path: Path,
    arrays: Mapping[str, RawArray],
    key: str | None,
    attributes: Mapping[str, Mapping[str, Any]] | None = None,
) -> RawArray:
    """The array that `key` names, or the obvious one, with what is stated at or above it.

    Names are paths with slashes. Numbered arrays are joined in the order of their numbers.
    """
    pattern, names = _choose(path, arrays, key)
    names, said = sorted(names, key=_in_natural_order), _statements(arrays, attributes or {})
    of_group: Callable[[str], dict] = functools.cache(lambda x: scalars_among(path, said[x]))

    def described(name: str) -> RawArray:
        scalars = collections.ChainMap(arrays[name].scalars, *map(of_group, _ancestors(name)))
        return dataclasses.replace(arrays[name], scalars=dict(scalars))

    parts = list(map(described, names))
    if len(parts) == 1:
        return parts[0]
    stack = _stack(path, names, parts, key is not None)
    return dataclasses.replace(stack, pattern=None if key else pattern)
