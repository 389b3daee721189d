"""Rewriting a KEY=VALUE as people type it into one that Hydra's grammar takes.

Hydra calls such a word an override. It gives a meaning to commas, brackets, quotes and more, any of
which may be part of a path, and its `range` adds up floats with their rounding errors.
"""

import decimal
import math
import os
import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, RangeSweep
from hydra.errors import HydraException

from phi4rg.errors import UserError
from phi4rg.settings.schema import PATH_KEYS, SETTINGS

_SAMPLER_KEYS = ("sampler", "cascade.root_sampler")
# The keys whose values are text, which has to reach the program letter for letter.
_TEXT_KEYS = (
    *PATH_KEYS,
    *_SAMPLER_KEYS,
    "input_layout",
    "input_key",
    "potential",
    "measure",
    "upscaler",
    "hosts.coordinator",
)
_OVERRIDE = re.compile(r"(?P<pluses>\+*)(?P<key>[\w.]+)=(?P<value>.*)", re.DOTALL)
_RANGE = re.compile(r"\brange\([^()]*\)")
_MOST_VALUES_IN_RANGE = 10**5  # more jobs than this can only be a mistake


def rewrite_argument(argument: str, *, multirun: bool) -> str:
    """Rewrite one word of a command line for Hydra. Anything but KEY=VALUE stays as it is."""
    override = _OVERRIDE.fullmatch(argument)
    if not override:
        return argument
    value = rewrite_value(override["key"], override["value"], multirun=multirun)
    return f"{override['pluses']}{override['key']}={value}"


def rewrite_value(key: str, value: str, *, multirun: bool) -> str:
    """Rewrite the value of one key for Hydra.

    Args:
        key: the dotted key. The value of one that is not in the schema stays as it is.
        value: the text after the equals sign.
        multirun: whether a comma may separate the values of several jobs.
    """
    if value and key in _TEXT_KEYS:
        return _rewrite_text(key, value, multirun=multirun)
    if key in SETTINGS:
        return _RANGE.sub(lambda match: _rewrite_range(match[0]), value)
    return value


def quoted(text: str) -> str:
    """Return a value that Hydra takes letter for letter."""
    return QuotedString(text, Quote.single).with_quotes()


def single_path_in(value: str) -> str | None:
    """Return the path that Hydra reads in a rewritten value.

    The result is None if the value is null, or differs between jobs by a sweep or an interpolation.
    """
    override = _parse(value)
    if override is None or override.is_sweep_override() or "$" in value:
        return None
    path: Any = override.value()
    return path or None


def _parse(value: str) -> Override | None:
    """Return how Hydra understands a value, or None if its grammar does not allow it."""
    try:
        return OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return None


def _rewrite_text(key: str, value: str, *, multirun: bool) -> str:
    """Quote a path or a name. A comma separates jobs, unless it is part of a path that exists."""
    path = value if key in PATH_KEYS else value.rpartition(":")[0]  # the SOURCE of SOURCE:NAME
    path_exists = os.path.exists(os.path.expanduser(path))
    # Without -m, a list of samplers is left for Hydra to refuse, since it then suggests -m.
    may_be_sweep = multirun or key in _SAMPLER_KEYS
    if key == "input_layout" or path_exists or not may_be_sweep:
        return _quoted_if_needed(value)
    if _parse(value) is not None:
        return value
    return ",".join(_quoted_if_needed(name) for name in value.split(","))


def _quoted_if_needed(value: str) -> str:
    """Quote one path or name, unless Hydra reads it as text or as null anyway."""
    override = _parse(value)
    if override is None or override.is_sweep_override():
        return quoted(value)
    return value if isinstance(override.value(), str | None) else quoted(value)


def _rewrite_range(text: str) -> str:
    """Spell out a range of floats in decimal arithmetic, so that it gives 0.315, not 0.31499..."""
    override = _parse(text)
    sweep = override.value() if override else None
    if not isinstance(sweep, RangeSweep):
        return text
    numbers: Any = (sweep.start, sweep.stop, sweep.step)
    start, stop, step = (decimal.Decimal(repr(number)) for number in numbers)
    can_be_counted = step != 0 and all(math.isfinite(number) for number in numbers)
    count = math.ceil((stop - start) / step) if can_be_counted else 0
    if not 0 < count <= _MOST_VALUES_IN_RANGE:
        raise UserError(f"{text} has no values, or too many; give range(START,STOP,STEP)")
    if all(type(number) is int for number in numbers):
        return text
    values = [float(start + index * step) for index in range(count)]
    return f"choice({','.join(map(repr, values))})"
