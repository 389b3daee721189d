"""Checking each key by itself: that it exists, and that its value is within its limits."""

import difflib
import os
from collections.abc import Mapping
from typing import Any

from phi4rg.errors import UserError
from phi4rg.settings.schema import PATH_KEYS, SETTINGS

# What people are likely to type for a key, where the spelling alone would not lead to it.
_LIKELY_MISTAKES = {
    "lambda": "lam",
    "lambda_": "lam",
    "lamda": "lam",
    "\N{GREEK SMALL LETTER LAMDA}": "lam",
    "beta": "kappa",
    "\N{GREEK SMALL LETTER KAPPA}": "kappa",
    "N": "n",
    "l": "L",
    "size": "L",
    "d": "dim",
    "output": "out",
    "sweeps": "cascade.sweeps",
    "root_L": "cascade.root_L",
    "dt": "hmc.dt",
    "eta": "tune.eta",
    "thin": "sample.thin",
    "train.epochs": "train.steps",
}


def _keys_resembling(key: str) -> list[str]:
    """Return the keys that a user may have meant by one that does not exist."""
    typed = key.lower()
    if usual_key := _LIKELY_MISTAKES.get(key) or _LIKELY_MISTAKES.get(typed):
        return [usual_key]
    by_lower_case = {name.lower(): name for name in (*SETTINGS, "experiment")}
    if typed in by_lower_case:
        return [by_lower_case[typed]]
    # The user may have named only a group, or left the group out.
    completions = [
        name for name in by_lower_case if name.startswith(f"{typed}.") or name.endswith(f".{typed}")
    ]
    nearest = completions or difflib.get_close_matches(typed, by_lower_case, n=1)
    return [by_lower_case[name] for name in nearest]


def unknown_key(key: str, value: Any) -> UserError:
    """Return the error for a key that does not exist. It suggests the nearest ones that do."""
    suggestions = _keys_resembling(key)
    fix = f"did you mean {' or '.join(suggestions)}?" if suggestions else "--help lists the keys"
    return UserError(f"{key}={value} sets an unknown key; {fix}")


def _literal_meaning(value: Any) -> Any:
    """Return the number or truth value that a value spells: 64 for "64" or 64.0, True for "true".

    Lists and dicts are converted item by item.
    """
    if isinstance(value, list):
        return [_literal_meaning(item) for item in value]
    if isinstance(value, dict):
        return {_literal_meaning(key): _literal_meaning(item) for key, item in value.items()}
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if not isinstance(value, str):
        return value
    text = value.strip().replace("\N{MINUS SIGN}", "-")
    try:
        return _literal_meaning(float(text))
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)


def _coerced_value(key: str, value: Any) -> Any:
    """Return the first reading of a value that its key allows, or else the value as it is."""
    if key not in SETTINGS:
        return value
    if key in PATH_KEYS and isinstance(value, str):
        return os.path.expanduser(value)
    readings = [value, _literal_meaning(value)]
    if type(value) is int:
        readings.append(str(value))  # a folder or an array may be called 7
    for reading in readings:
        if SETTINGS[key].rule.allows(reading):
            return reading
    return value


def coerced(values: Mapping[str, Any]) -> dict[str, Any]:
    """Convert each value to the type that its key takes, so that n=1e3 becomes 1000.

    A `~` in a path becomes the home folder. What cannot be converted is left for `check_values`.
    """
    return {key: _coerced_value(key, value) for key, value in values.items()}


def check_values(values: Mapping[str, Any]) -> None:
    """Refuse an unknown key, and a value outside the limits of its key."""
    for key, value in values.items():
        if key not in SETTINGS:
            raise unknown_key(key, value)
        rule = SETTINGS[key].rule
        if not rule.allows(value):
            as_typed = "null" if value is None else value
            raise UserError(f"{key}={as_typed} is not allowed; {key} must be {rule.wording}")
