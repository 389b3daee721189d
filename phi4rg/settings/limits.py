"""The kinds of value that a setting may take, each with the words that describe it."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from phi4rg.plugins import SOURCE_AND_NAME

LARGEST_L = 2**15  # in two dimensions this is 2^30 sites, the most that a lattice may have
LARGEST_N = 10**8
_LONGEST_ORDER = 400  # characters of `train.order`


class Rule(NamedTuple):
    """A test of a value, and the words for what passes it. `one | other` allows either kind.

    Attributes:
        allows: says whether a value is of this kind.
        wording: completes the sentence "KEY must be ...".
    """

    allows: Callable[[Any], bool]
    wording: str

    def __or__(self, other: "Rule") -> "Rule":
        def either_allows(value: Any) -> bool:
            return self.allows(value) or other.allows(value)

        return Rule(either_allows, f"{self.wording}, or {other.wording}")


def whole(low: int, high: int) -> Rule:
    """Allow the integers from `low` to `high`, both included."""

    def allows(value: Any) -> bool:
        # isinstance would let True pass as 1.
        return type(value) is int and low <= value <= high

    return Rule(allows, f"a whole number from {low} to {high}")


def number(low: float, high: float) -> Rule:
    """Allow any number from `low` to `high`, both included."""

    def allows(value: Any) -> bool:
        return type(value) in (int, float) and low <= value <= high

    return Rule(allows, f"a number from {low:g} to {high:g}")


def power_of_two(low: int, high: int) -> Rule:
    """Allow the powers of two from `low` to `high`, both included."""

    def allows(value: Any) -> bool:
        return whole(low, high).allows(value) and value.bit_count() == 1

    return Rule(allows, f"a power of two from {low} to {high}")


def one_of(*words: str) -> Rule:
    """Allow exactly these words."""

    def allows(value: Any) -> bool:
        return isinstance(value, str) and value in words

    listed = ", ".join(words)
    return Rule(allows, f"one of {listed}" if len(words) > 1 else listed)


SIZE = whole(4, LARGEST_L)
COUNT = whole(1, LARGEST_N)
SWEEPS = whole(0, 10**8)
NULL = Rule(lambda value: value is None, "null")
FLAG = Rule(lambda value: type(value) is bool, "true or false")
TEXT = Rule(lambda value: isinstance(value, str) and value != "", "a name or path")


def is_model(value: Any) -> bool:
    """Whether the value is a `Model`. Asking the class itself would import Flax."""
    return getattr(value, "_fields", None) == ("kernel", "flow")


def _is_layout(value: Any) -> bool:
    """Whether the value names an array's axes. Commas, brackets and spaces may stand between."""
    return isinstance(value, str) and bool(re.fullmatch(r"[-,\s()\[\]1ncLTVN]{1,40}", value))


def _is_code(value: Any) -> bool:
    """Whether the value is a function, or names one as SOURCE:NAME."""
    return callable(value) or (isinstance(value, str) and bool(SOURCE_AND_NAME.fullmatch(value)))


def _is_list_of_sizes(value: Any) -> bool:
    return isinstance(value, list) and all(SIZE.allows(size) for size in value)


def _is_count_by_size(value: Any) -> bool:
    if not isinstance(value, dict):
        return False
    return all(SIZE.allows(size) and COUNT.allows(count) for size, count in value.items())


def _is_error_by_name(value: Any) -> bool:
    if not (isinstance(value, dict) and value):
        return False
    return all(
        TEXT.allows(name) and number(0, 1).allows(error) and 0 < error < 1
        for name, error in value.items()
    )


def _looks_like_order(value: Any) -> bool:
    """Only a first test: which sublattices there are depends on the dimension."""
    return isinstance(value, str) and value.startswith("d") and len(value) < _LONGEST_ORDER


LAYOUT = Rule(_is_layout, "a letter of n, c, L, T, V, N for each axis, such as LLn")
MODEL = Rule(lambda value: TEXT.allows(value) or is_model(value), TEXT.wording)
CODE = Rule(_is_code, "SOURCE:NAME")
SIZES = Rule(_is_list_of_sizes, "a list of sizes such as [64,256]")
COUNT_BY_SIZE = Rule(_is_count_by_size, "a map from size to count such as '{512:64,2048:8}'")
ERROR_BY_NAME = Rule(
    _is_error_by_name, "a map from observable to a fraction between 0 and 1, such as '{chi:0.01}'"
)
ORDER = Rule(_looks_like_order, "sublattices joined by hyphens, such as d01-d10-d11")
