"""The kinds of value that a setting may take, each with the words that describe it."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from phi4rg.plugins import SOURCE_AND_NAME


class Rule(NamedTuple):
    """A test of a value, and the words for what passes it."""

    allows: Callable[[Any], bool]
    wording: str

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            lambda x: self.allows(x) or other.allows(x), f"{self.wording}, or {other.wording}"
        )


def whole(low: int, high: int) -> Rule:
    """An integer within these limits."""
    return Rule(
        lambda x: type(x) is int and low <= x <= high, f"a whole number from {low} to {high}"
    )


def number(low: float, high: float) -> Rule:
    """Any number within these limits."""
    return Rule(
        lambda x: type(x) in (int, float) and low <= x <= high, f"a number from {low:g} to {high:g}"
    )


def one_of(*words: str) -> Rule:
    """One of these words."""
    return Rule(
        lambda x: isinstance(x, str) and x in words, "one of " * (len(words) > 1) + ", ".join(words)
    )


def power_of_two(low: int, high: int) -> Rule:
    """A power of two within these limits."""
    within = whole(low, high).allows
    return Rule(lambda x: within(x) and x.bit_count() == 1, f"a power of two from {low} to {high}")


LARGEST_L, LARGEST_N = 2**15, 10**8
SIZE, COUNT, SWEEPS = whole(4, LARGEST_L), whole(1, LARGEST_N), whole(0, 10**8)
NULL = Rule(lambda x: x is None, "null")
FLAG = Rule(lambda x: type(x) is bool, "true or false")
TEXT = Rule(lambda x: isinstance(x, str) and x != "", "a name or path")
LAYOUT = Rule(
    lambda x: isinstance(x, str) and bool(re.fullmatch(r"[-,\s()\[\]1ncLTV]{1,40}", x)),
    "a letter of n, c, L, T, V for each axis, such as LLn",
)
CODE = Rule(
    lambda x: callable(x) or (isinstance(x, str) and bool(SOURCE_AND_NAME.fullmatch(x))),
    "SOURCE:NAME",
)
SIZES = Rule(
    lambda x: isinstance(x, list) and all(map(SIZE.allows, x)), "a list of sizes such as [64,256]"
)
COUNTS = Rule(
    lambda x: isinstance(x, dict) and all(SIZE.allows(k) and COUNT.allows(v) for k, v in x.items()),
    "a map from size to count such as '{512:64,2048:8}'",
)
ORDER = Rule(
    lambda x: isinstance(x, str) and x.startswith("d") and len(x) < 400,
    "sublattices joined by hyphens, such as d01-d10-d11",
)
