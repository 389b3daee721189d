"""Recognizing series of numbered names, such as cfg_1, cfg_2, ..., which hold one ensemble.

Not every number counts configurations. The names k0.30_cfg7 and k0.34_cfg7 belong to two
ensembles, which must never be joined.
"""

import collections
import re
from collections.abc import Callable, Iterable

# Splitting a name at this gives text and numbers in turn: ["k", "0.34", "_cfg", "7", ""].
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
_LAST_INTEGER = re.compile(r"\d+(\D*)$")
# The labels after which other codes put a coupling or a size into a name, as in "L16" or "beta_2".
_ENDS_IN_PARAMETER_LABEL = re.compile(
    r"(?<![a-z])(k|kappa|l|la|lam|lambda|lam6[-_=]|hop2[-_=]|b|beta|g|h|m|mass|msq"
    r"|\N{GREEK SMALL LETTER KAPPA}|\N{GREEK SMALL LETTER LAMDA})[-_=]*$",
    re.IGNORECASE,
)


def natural_sort_key(name: str) -> list[str | float]:
    """Return a key that sorts names by the values of their numbers, so cfg_2 before cfg_10."""
    parts = _NUMBER.split(name)
    return [float(part) if index % 2 == 1 else part for index, part in enumerate(parts)]


def group_into_series(names: Iterable[str]) -> dict[str, list[str]]:
    """Sort names into series.

    Returns:
        Each series under its pattern, and every other name under itself. For example,
        {"cfg_*": ["cfg_1", "cfg_2"], "energy": ["energy"]}.
    """
    series: dict[str, list[str]] = {}
    for alike in _grouped_by(_without_numbers, names):
        pattern = _counter_pattern(alike)
        if pattern:
            series[pattern] = alike
        else:
            series |= _series_of_several_ensembles(alike)
    return series


def _series_of_several_ensembles(names: list[str]) -> dict[str, list[str]]:
    """Sort names that differ in a parameter into series, taking their last number as a counter."""
    series: dict[str, list[str]] = {}
    for alike in _grouped_by(_without_last_integer, names):
        pattern = _counter_pattern(alike)
        if pattern:
            series[pattern] = alike
        else:
            series |= {name: [name] for name in alike}
    return series


def _counter_pattern(names: list[str]) -> str | None:
    """Return the pattern of names that differ only in numbers, with * for each that varies.

    The result is None if a number that varies is no counter, but a coupling or a size.
    """
    split_names = [_NUMBER.split(name) for name in names]
    pattern = ""
    for parts_at_position in zip(*split_names, strict=True):
        if len(set(parts_at_position)) == 1:
            pattern += parts_at_position[0]
            continue
        are_integers = all(part.isdigit() for part in parts_at_position)
        if not are_integers or _ENDS_IN_PARAMETER_LABEL.search(pattern):
            return None
        pattern += "*"
    return pattern


def _grouped_by(key: Callable[[str], str], names: Iterable[str]) -> list[list[str]]:
    """Put names with the same key together, keeping their order."""
    groups = collections.defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    return list(groups.values())


def _without_numbers(name: str) -> str:
    return _NUMBER.sub("#", name)


def _without_last_integer(name: str) -> str:
    return _LAST_INTEGER.sub(r"*\1", name)
