"""What each key may be, on its own."""

import difflib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from phi4rg.errors import UserError

STAGES = ("sample", "tune", "train", "cascade", "analyze", "export")
LARGEST_L, LARGEST_N = 2**15, 10**8

_OTHER_NAMES = {
    "lambda": "lam", "lambda_": "lam", "lamda": "lam", "N": "n", "l": "L", "size": "L", "d": "dim",
    "output": "out", "sweeps": "cascade.sweeps", "root_L": "cascade.root_L", "dt": "hmc.dt",
    "beta": "kappa", "eta": "tune.eta", "thin": "sample.thin", "train.epochs": "train.steps",
}  # fmt: skip


class Rule(NamedTuple):
    """A test of a value, and the words for what passes it."""

    allows: Callable[[Any], bool]
    wording: str

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            lambda x: self.allows(x) or other.allows(x), f"{self.wording}, or {other.wording}"
        )


def _whole(low: int, high: int) -> Rule:
    return Rule(
        lambda x: type(x) is int and low <= x <= high, f"a whole number from {low} to {high}"
    )


def _number(low: float, high: float) -> Rule:
    return Rule(
        lambda x: type(x) in (int, float) and low <= x <= high, f"a number from {low:g} to {high:g}"
    )


def _one_of(*words: str) -> Rule:
    return Rule(
        lambda x: isinstance(x, str) and x in words, "one of " * (len(words) > 1) + ", ".join(words)
    )


def _power_of_two(low: int, high: int) -> Rule:
    whole = _whole(low, high).allows
    return Rule(lambda x: whole(x) and x.bit_count() == 1, f"a power of two from {low} to {high}")


_AUTO, _NULL = _one_of("auto"), Rule(lambda x: x is None, "null")
_FLAG = Rule(lambda x: type(x) is bool, "true or false")
_TEXT = Rule(
    lambda x: isinstance(x, str) and x != "", "a name or path (in quotes, if it is a number)"
)
_SAMPLER = _one_of("hmc", "ddhmc", "wolff")
_SIZE, _COUNT, _SWEEPS = _whole(4, LARGEST_L), _whole(1, LARGEST_N), _whole(0, 10**8)
_SIZES = Rule(
    lambda x: isinstance(x, list) and all(map(_SIZE.allows, x)), "a list of sizes such as [64,256]"
)
_COUNTS = Rule(
    lambda x: (
        isinstance(x, dict) and all(_SIZE.allows(k) and _COUNT.allows(v) for k, v in x.items())
    ),
    "a map from size to count such as '{512:64,2048:8}'",
)
_ORDER = Rule(
    lambda x: isinstance(x, str) and x.startswith("d") and len(x) < 400,
    "sublattices joined by hyphens, such as d01-d10-d11",
)

RULES: dict[str, Rule] = {
    "stage": _one_of(*STAGES),
    "kappa": _number(0, 100) | _one_of("critical"),
    "lam": _number(0, 1000),
    "dim": _whole(2, 3),
    "L": _SIZE | _AUTO,
    "n": _COUNT | _AUTO,
    "seed": _whole(0, 2**32 - 1),
    "sampler": _SAMPLER | _AUTO,
    "input": _TEXT | _NULL,
    "input_key": _TEXT | _NULL,
    "kernel": _TEXT,
    "model": _TEXT,
    "out": _TEXT | _NULL,
    "store": _one_of("last", "all", "none") | _SIZES,
    "hmc.steps": _whole(1, 10**4),
    "hmc.dt": _number(1e-4, 100) | _AUTO,
    "hmc.acceptance": _number(0.3, 0.98),
    "hmc.domain": _whole(1, 256) | _AUTO,
    "hmc.integrator": _one_of("leapfrog", "minimum_norm"),
    "sample.thin": _COUNT | _AUTO,
    "sample.burn_in": _SWEEPS | _AUTO,
    "sample.chain_length": _power_of_two(32, 2**16) | _AUTO,
    "cascade.root_L": _SIZE | _AUTO,
    "cascade.root_sampler": _SAMPLER,
    "cascade.sweeps": _SWEEPS | _AUTO,
    "cascade.tolerance": _number(1e-8, 1),
    "cascade.n_at": _COUNTS | _NULL,
    "cascade.cluster_sweeps": _SWEEPS,
    "cascade.cluster_n": _whole(5, LARGEST_N),
    "matching.n": _whole(100, 10**7),
    "coarse.kappa": _number(0, 100) | _AUTO,
    "coarse.input": _TEXT | _NULL,
    "tune.radius": _whole(1, 8) | _AUTO,
    "tune.eta": _number(-1, 2) | _AUTO,
    "tune.float_eta": _FLAG,
    "tune.locality": _number(0, 1e12),
    "tune.holdout": _number(0.01, 0.9),
    "train.joint": _FLAG | _AUTO,
    "train.steps": _COUNT,
    "train.batch": _whole(1, 2**16) | _AUTO,
    "train.learning_rate": _number(1e-8, 1e9),
    "train.holdout": _number(0.01, 0.9),
    "train.augment": _FLAG,
    "train.order": _ORDER | _AUTO,
    "train.taps": _whole(4, 64) | _AUTO,
    "train.width": _whole(2, 1024) | _AUTO,
    "train.depth": _whole(1, 16),
    "train.bins": _whole(2, 32),
    "train.roots": _whole(16, 10**6),
    "analyze.against": _TEXT | _NULL,
    "export.format": _one_of("npz", "hdf5"),
    "devices": _whole(1, 1024) | _AUTO,
    "block_sites": _power_of_two(2**10, 2**28) | _AUTO,
    "hosts.count": _whole(1, 10**5) | _AUTO,
    "hosts.index": _whole(0, 10**5) | _AUTO,
    "hosts.coordinator": _TEXT,
    "cache": _TEXT,
    "plots": _FLAG,
    "progress": _FLAG,
}


def unknown_key(key: str, value: Any) -> UserError:
    """The refusal of a key that does not exist, with the nearest one that does."""
    within = [known for known in RULES if known.startswith(f"{key}.") or known.endswith(f".{key}")]
    near = within or difflib.get_close_matches(key, [*RULES, "experiment"], 1)
    meant = _OTHER_NAMES.get(key) or " or ".join(near)
    fix = f"did you mean {meant}?" if meant else "--cfg job lists the keys"
    return UserError(f"{key}={value} sets an unknown key; {fix}")


def check_values(settings: Mapping[str, Any]) -> None:
    """Refuse an unknown or missing key, and a value outside its rule."""
    for key, value in settings.items():
        if key not in RULES:
            raise unknown_key(key, value)
        if not RULES[key].allows(value):
            shown = "null" if value is None else value
            raise UserError(f"{key}={shown} is not allowed; {key} must be {RULES[key].wording}")
    if missing := RULES.keys() - settings.keys():
        raise UserError(f"the key {min(missing)} was removed; leave it in, or give it a value")
