"""Refusing a key that does not exist, and a value outside its limits."""

import difflib
from collections.abc import Mapping
from typing import Any

from phi4rg.errors import UserError
from phi4rg.settings.schema import SETTINGS
from phi4rg.settings.schema import STAGES as STAGES

RULES = {key: declared.rule for key, declared in SETTINGS.items()}

_OTHER_NAMES = {
    "lambda": "lam", "lambda_": "lam", "lamda": "lam", "N": "n", "l": "L", "size": "L", "d": "dim",
    "output": "out", "sweeps": "cascade.sweeps", "root_L": "cascade.root_L", "dt": "hmc.dt",
    "beta": "kappa", "eta": "tune.eta", "thin": "sample.thin", "train.epochs": "train.steps",
}  # fmt: skip


def unknown_key(key: str, value: Any) -> UserError:
    """The refusal of a key that does not exist, with the nearest one that does."""
    within = [known for known in RULES if known.startswith(f"{key}.") or known.endswith(f".{key}")]
    near = within or difflib.get_close_matches(key, [*RULES, "experiment"], 1)
    meant = _OTHER_NAMES.get(key) or " or ".join(near)
    fix = f"did you mean {meant}?" if meant else "--help lists the keys"
    return UserError(f"{key}={value} sets an unknown key; {fix}")


def check_values(settings: Mapping[str, Any]) -> None:
    """Refuse an unknown key, and a value outside its rule."""
    for key, value in settings.items():
        if key not in RULES:
            raise unknown_key(key, value)
        if not RULES[key].allows(value):
            shown = "null" if value is None else value
            raise UserError(f"{key}={shown} is not allowed; {key} must be {RULES[key].wording}")
