"""Recognizing the couplings and sizes that a file states beside its fields.

The names that are looked for follow from the table `COUPLINGS`, so a new coupling needs no code
here.
"""

import contextlib
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COMPONENTS, COUPLING_NAMES, MAGNETIZATION, POTENTIAL
from phi4rg.store.foreign.written_numbers import parse_number

# Our exports spell out their action under this name. It is among a file's scalars, with the value
# True, only if the text begins as ours does, and so it marks the file as one of our exports.
ACTION_FORMULA = "action"
_START_OF_OUR_FORMULA = "S = -2 kappa sum_"

# Other codes store a measured `magnetization`, so a file has to spell out that it is fixed.
_OUR_NAMES = {*COUPLING_NAMES, "L", "T", "dim", ACTION_FORMULA} - {MAGNETIZATION}
# A single letter must match exactly, since l, t or H mean other things than L, T and h.
_ONE_LETTER_NAMES = {name for name in _OUR_NAMES if len(name) == 1}
# Even then it may be a history (h) or a temperature (T). So where such an entry is not one number,
# it is ignored rather than refused. Only L is never in doubt. `components` may list their names.
_DOUBTFUL_NAMES = _ONE_LETTER_NAMES - {"L"} | {COMPONENTS}
# Longer names match in any case. This maps each spelling, in lower case, to our name.
_SPELLINGS = {name.casefold(): name for name in _OUR_NAMES if len(name) > 1} | {
    "\N{GREEK SMALL LETTER KAPPA}": "kappa",
    "\N{GREEK SMALL LETTER LAMDA}": "lam",
    f"fixed_{MAGNETIZATION}": MAGNETIZATION,
    "lambda": "lam",
    # Python reserves the word `lambda`, so codes misspell it on purpose.
    "lambda_": "lam",
    "lamda": "lam",
    "lmbda": "lam",
    "lambd": "lam",
}

# Parts of the names that codes give to a group or a record of their parameters.
_PARAMETER_GROUP_NAME = re.compile(
    "param|meta|coupling|config|setting|header|info|action|theory|model|physic|input|simul|attr",
    re.IGNORECASE,
)
# Two statements of one coupling agree if they differ by no more than the rounding of float32.
_RELATIVE_TOLERANCE = 1e-6
# No file spells one number in more ways than this, so further texts need not be parsed.
_MAX_SPELLINGS = 100


class Entry(NamedTuple):
    """Something named that a file has beside its fields: an attribute, an array or a word."""

    name: str
    value: Any


def our_name(name: str) -> str | None:
    """Translate a file's name for a coupling or a size into ours. Any other name gives None."""
    if name in _ONE_LETTER_NAMES:
        return name
    # Unicode has several forms of each Greek letter.
    spelling = unicodedata.normalize("NFKC", name).strip().casefold()
    return _SPELLINGS.get(spelling)


def is_parameter_group(name: str) -> bool:
    """Tell whether codes keep their couplings in a group or a record of this name."""
    return bool(_PARAMETER_GROUP_NAME.search(name))


def scalars_among(path: Path, entries: Iterable[Entry]) -> dict[str, Any]:
    """Pick the couplings and sizes out of the entries of the file `path`.

    Returns:
        Their values under our names. Each is a float, except for the potential and the formula.

    Raises:
        UserError: if one of them has several values, or is not a number.
    """
    scalars: dict[str, Any] = {}
    for entry in _with_nested_entries(entries):
        name = our_name(entry.name)
        if name is None:
            continue
        if name == POTENTIAL:
            scalars |= _exported_potential(entry.value)
        elif name == ACTION_FORMULA:
            if str(entry.value).startswith(_START_OF_OUR_FORMULA):
                scalars[ACTION_FORMULA] = True
        else:
            number = _single_number(entry.value)
            if number is not None and statements_agree(scalars.get(name, number), number):
                scalars.setdefault(name, number)
            elif name not in _DOUBTFUL_NAMES:
                raise UserError(
                    f"{path} has no single value of {entry.name}: it gives several, or one that "
                    "is no finite number; give a file of one ensemble, with one number for it"
                )
    return scalars


def _with_nested_entries(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Yield each entry, and after one such as `params` also the entries inside it."""
    for entry in entries:
        yield entry
        if is_parameter_group(entry.name):
            yield from _with_nested_entries(entries_in(_members(entry.value)))


def entries_in(mapping: Mapping[str, Any]) -> list[Entry]:
    """Return the items of a mapping as entries."""
    return [Entry(name, value) for name, value in mapping.items()]


def _members(value: Any) -> dict[str, Any]:
    """Return the members of a NumPy record, a dict or a JSON string. Anything else has none."""
    with contextlib.suppress(ValueError, TypeError, RecursionError):
        member_names = np.asarray(value).dtype.names
        if member_names:
            return {name: value[name] for name in member_names}
        return dict(value if isinstance(value, dict) else _parse_json(value))
    return {}


def _parse_json(value: Any) -> Any:
    """Parse a JSON string, which a file may have wrapped in an array."""
    return json.loads(np.asarray(value).item())


def _exported_potential(value: Any) -> dict[str, Any]:
    """Return {"potential": record} if the value is what our exports write, and otherwise {}.

    The record is None where an export states that its action has no user's term. Other codes use
    the same word for other things, such as potential="phi4".
    """
    with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
        record = _parse_json(value)
        if record is None:
            return {POTENTIAL: None}
        if record["name"]:
            tabulated_values = [float(x) for x in record["values"]]
            if tabulated_values:
                return {POTENTIAL: record}
    return {}


def _single_number(value: Any) -> float | None:
    """Return the finite number that a value holds, perhaps many times over, or else None."""
    try:
        # Going through text turns the float32 nearest to 0.33 into 0.33, not 0.33000001311.
        texts = np.unique(np.asarray(value).astype(str))
    except (ValueError, TypeError):
        return None
    distinct = np.unique([parse_number(text) for text in texts[:_MAX_SPELLINGS]])
    if len(distinct) == 1 and np.isfinite(distinct[0]):
        return float(distinct[0])
    return None


def statements_agree(earlier: float, later: float) -> bool:
    """Tell whether two statements of one coupling or size mean the same value."""
    return math.isclose(earlier, later, rel_tol=_RELATIVE_TOLERANCE)
