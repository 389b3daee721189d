"""A command line as people type it, rewritten into one that Hydra's grammar takes."""

import decimal
import math
import os
import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString, RangeSweep
from hydra.errors import HydraException

from phi4rg.errors import UserError
from phi4rg.settings.schema import PATHS, SETTINGS

_LAYOUT = "input_layout"
_NAMES = (*PATHS, _LAYOUT, "input_key", "potential", "measure", "hosts.coordinator")
_SAMPLERS = ("sampler", "cascade.root_sampler")
_MOST_JOBS = 10**5


def quoted(text: str) -> str:
    """A value that Hydra takes letter for letter."""
    return QuotedString(text, Quote.single).with_quotes()


def _parsed(value: str) -> Any:
    try:
        return OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return None


def _name(value: str) -> str:
    """One path or name: as it is if Hydra reads that as text, or as null."""
    parsed = _parsed(value)
    plain = parsed and not parsed.is_sweep_override()
    return value if plain and isinstance(parsed.value(), str | None) else quoted(value)


def _names(key: str, value: str, multirun: bool) -> str:
    """A comma separates the jobs of a multirun, unless it is part of a path that exists."""
    source = os.path.expanduser(value if key in PATHS else value.rpartition(":")[0])
    if key == _LAYOUT or os.path.exists(source) or not (multirun or key in _SAMPLERS):
        return _name(value)
    return value if _parsed(value) else ",".join(map(_name, value.split(",")))


def _range(match: re.Match[str]) -> str:
    """In decimal arithmetic, so that the values are those one would have typed."""
    parsed = _parsed(match[0])
    sweep = parsed and parsed.value()
    if not isinstance(sweep, RangeSweep):
        return match[0]
    ends: Any = sweep.start, sweep.stop, sweep.step
    start, stop, step = (decimal.Decimal(repr(x)) for x in ends)
    count = math.ceil((stop - start) / step) if step and all(map(math.isfinite, ends)) else 0
    if not 0 < count <= _MOST_JOBS:
        raise UserError(f"{match[0]} has no values, or too many; give range(START,STOP,STEP)")
    if all(type(x) is int for x in ends):
        return match[0]
    return f"choice({','.join(repr(float(start + k * step)) for k in range(count))})"


def for_hydra(key: str, value: str, *, multirun: bool) -> str:
    """The value of one override."""
    if value and key in (*_NAMES, *_SAMPLERS):
        return _names(key, value, multirun)
    return re.sub(r"\brange\([^()]*\)", _range, value) if key in SETTINGS else value


def rewritten(argument: str, *, multirun: bool) -> str:
    """One word of a command line."""
    if not (parts := re.fullmatch(r"(\+*)([\w.]+)=(.*)", argument, re.DOTALL)):
        return argument
    return f"{parts[1]}{parts[2]}={for_hydra(parts[2], parts[3], multirun=multirun)}"


def text_of(value: str) -> str:
    """What Hydra makes of a value that `for_hydra` gave for a path."""
    return _parsed(value).value()


def is_one_path(value: str) -> bool:
    """Whether such a value is neither null, nor swept, nor interpolated."""
    parsed = _parsed(value)
    return bool(parsed and not parsed.is_sweep_override() and parsed.value() and "$" not in value)
