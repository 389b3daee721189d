"""Refusing a key that does not exist, and a value outside its limits."""

import contextlib
import difflib
import os
from collections.abc import Mapping
from typing import Any

from phi4rg.errors import UserError
from phi4rg.settings.schema import PATHS, SETTINGS
from phi4rg.settings.schema import STAGES as STAGES

RULES = {key: declared.rule for key, declared in SETTINGS.items()}

_OTHER_NAMES = {
    "lambda": "lam", "lambda_": "lam", "lamda": "lam", "N": "n", "l": "L", "size": "L", "d": "dim",
    "output": "out", "sweeps": "cascade.sweeps", "root_L": "cascade.root_L", "dt": "hmc.dt",
    "beta": "kappa", "eta": "tune.eta", "thin": "sample.thin", "train.epochs": "train.steps",
    "\N{GREEK SMALL LETTER KAPPA}": "kappa", "\N{GREEK SMALL LETTER LAMDA}": "lam",
}  # fmt: skip


def unknown_key(key: str, value: Any) -> UserError:
    """The refusal of a key that does not exist, with the nearest one that does."""
    known, typed = {name.lower(): name for name in (*RULES, "experiment")}, key.lower()
    within = [x for x in known if x.startswith(f"{typed}.") or x.endswith(f".{typed}")]
    near = [typed] if typed in known else within or difflib.get_close_matches(typed, known, 1)
    meant = _OTHER_NAMES.get(key) or _OTHER_NAMES.get(typed) or " or ".join(known[x] for x in near)
    fix = f"did you mean {meant}?" if meant else "--help lists the keys"
    return UserError(f"{key}={value} sets an unknown key; {fix}")


def _meant(value: Any) -> Any:
    """The number or truth value that this spells, with 64.0 as 64."""
    if isinstance(value, list):
        return list(map(_meant, value))
    if isinstance(value, dict):
        return {_meant(key): _meant(x) for key, x in value.items()}
    if isinstance(value, str):
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        with contextlib.suppress(ValueError):
            return _meant(float(text))
        return {"true": True, "false": False}.get(text.lower(), text)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def coerced(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The same settings, each in the type that its rule takes if it spells such a value."""

    def own(key: str, value: Any) -> Any:
        if key in PATHS and isinstance(value, str):
            return os.path.expanduser(value)
        spellings = (value, _meant(value), *[str(value)] * (type(value) is int))
        return next((x for x in spellings if key in RULES and RULES[key].allows(x)), value)

    return {key: own(key, value) for key, value in settings.items()}


def check_values(settings: Mapping[str, Any]) -> None:
    """Refuse an unknown key, and a value outside its rule."""
    for key, value in settings.items():
        if key not in RULES:
            raise unknown_key(key, value)
        if not RULES[key].allows(value):
            shown = "null" if value is None else value
            raise UserError(f"{key}={shown} is not allowed; {key} must be {RULES[key].wording}")
