"""The couplings and sizes that a text file states, in its header or in any later comment.

A statement is understood whole or not at all. Reading only the `1` of `lambda = 1/2`, or only the
`kappa` of `2*kappa = 0.66`, would silently give another theory.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COUPLINGS
from phi4rg.store.foreign.scalars import Entry, our_name, statements_agree
from phi4rg.store.foreign.written_numbers import (
    DECIMAL,
    PRODUCT,
    TIMES,
    as_on_a_keyboard,
    parse_number,
)

_SIZE_NAMES = ("L", "T", "dim")
_MAX_QUOTED_CHARACTERS = 60

# A name and a number, as in kappa = 0.33 or "lambda": 1/2.
_ASSIGNMENT = re.compile(
    rf"(?P<name>[^\W\d]\w*)[\"']?\s*(?::=|=>|[=:])\s*[\"']?(?P<value>{PRODUCT})"
)
_NEXT_ASSIGNMENT = rf"(?:\d+\s*{TIMES}?\s*)?\w+[\"']?\s*[=:]"

# The text before a name, if that is only a part of what the number is assigned to.
_ENDS_IN_FACTOR = re.compile(
    rf"(?:^|[\s,;:#%!])(?P<factor>\d+(?:\.\d*)?){TIMES}?$"  # 2*kappa, 2kappa
    rf"|(?:^|[,;:#%!])\s*(?P<spaced_factor>\d+(?:\.\d*)?(?=\s*{TIMES})|2)\s*{TIMES}?\s*$"  # 2 kappa
)
_ENDS_IN_EXPRESSION = re.compile(
    rf"[\w)](?:{TIMES}|[-+/^])?$"  # xi/L, 1-kappa
    rf"|(?<!\w)(?:[^\W\d]{{1,3}}|1|kappa\w*)\s*(?:{TIMES}|/)\s*$"  # xi / L
    r"|kappa\w*\s*[-+]\s*$"  # kappa_c - kappa
    r"|(?:^|[,;:#%!])\s*\d+(?:\.\d*)?\s+$|\d!\s*$"  # 6 lambda, 4! lambda
    r"|\b(?:delta|log|ln|inverse|step|stepsize|size|spacing)\s+$",
    re.IGNORECASE,
)
# The text after a number, if that is only the beginning of the value.
_CONTINUES_VALUE = re.compile(
    r"[!%(]|\.\d|[eEdD][-+]|[-+]\d"  # 1/4!, 33%, 1.2.3, 0.32-0.34
    r"|\s*(?:\^|\*\*)\s*[-+({\d]"  # 2^-3
    rf"|\s*(?:{TIMES}|/)\s*(?!{_NEXT_ASSIGNMENT})[\w(]"  # 0.97*kappa_c, 1/sqrt(2)
    r"|\s*(?:[-+,]|\.\.+|to)\s*\d*\.\d"  # 0.32, 0.34
    rf"|\s*(?!{_NEXT_ASSIGNMENT})(?:kappa|pi\b|sqrt|\N{{GREEK SMALL LETTER PI}})"  # 0.97 kappa_c
)
_STARTS_WITH_PROSE = re.compile(rf"\s+(?!{_NEXT_ASSIGNMENT})\w")


# Other ways to write `name = number`, each with the text that replaces it.
_REWRITINGS = [
    (re.compile(r"\b(?:np|numpy)\.float\d*\(([^()]*)\)"), r"\1"),  # as Python prints a number
    (re.compile(r"(?<=\s)\((\w+)\)(?=\s*[=:])"), r"\1"),  # hopping parameter (kappa): 0.33
    (re.compile(rf"(--\w+)\s+(?={DECIMAL})"), r"\1="),  # --kappa 0.33
    (re.compile(rf"^([#%!/\s]*[^\W\d]\w\w+)\s+(?={DECIMAL}\s*$)"), r"\1="),  # kappa 0.33
]


class _Statement(NamedTuple):
    """What one line says of a coupling or a size.

    Attributes:
        name: our name for it.
        value: the number, or NaN if that is not understood.
        line_number: counted from 1.
        rows_before: how many rows of numbers precede the line.
    """

    name: str
    value: float
    line_number: int
    rows_before: int


def has_assignment(text: str) -> bool:
    """Tell whether a text assigns a number to any name, and so is no row of a table."""
    has_sign = "=" in text or ":" in text  # much quicker than the search, and seldom true
    return has_sign and bool(_ASSIGNMENT.search(as_on_a_keyboard(text)))


class Headers:
    """Collects the statements of a file line by line, and refuses those that contradict."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first_statements: dict[str, _Statement] = {}

    def read_line(self, text: str, line_number: int, rows_before: int) -> None:
        """Take note of the couplings and sizes in a line that is no row, or in a row's comment."""
        for name, value in _assignments_in(_in_usual_form(text)):
            if name in COUPLINGS and not math.isfinite(value):
                raise UserError(
                    f"line {line_number} of {self._path} gives {name} in a form that is not "
                    f"understood ({text.strip()[:_MAX_QUOTED_CHARACTERS]!r}); write it as one "
                    f"number, such as {name} = 0.5"
                )
            statement = _Statement(name, value, line_number, rows_before)
            self._check_agreement(self._first_statements.setdefault(name, statement), statement)

    def entries(self) -> list[Entry]:
        """Return what the lines that were read so far state."""
        return [Entry(name, first.value) for name, first in self._first_statements.items()]

    def _check_agreement(self, first: _Statement, later: _Statement) -> None:
        # T may also be the Monte Carlo time, which changes from one field to the next.
        if statements_agree(first.value, later.value) or later.name == "T":
            return
        if later.rows_before > first.rows_before:
            fix = "so it holds several ensembles; give each a file of its own"
        else:
            fix = "so it has no single value; keep the one that is right"
        raise UserError(
            f"{self._path} states {first.name}={first.value:.7g} in line {first.line_number} and "
            f"{later.name}={later.value:.7g} in line {later.line_number}, {fix}"
        )


def _in_usual_form(text: str) -> str:
    text = as_on_a_keyboard(text)
    for pattern, replacement in _REWRITINGS:
        text = pattern.sub(replacement, text)
    return text


def _assignments_in(text: str) -> Iterator[tuple[str, float]]:
    """Yield our name and the value of each coupling or size that a line states."""
    end_of_previous = 0
    for assignment in _ASSIGNMENT.finditer(text):
        before = text[end_of_previous : assignment.start()]
        after = text[assignment.end() :]
        end_of_previous = assignment.end()
        name = our_name(assignment["name"].lstrip("_"))

        if name in COUPLINGS:
            factor = _factor_of_name(before)
            if factor:
                yield name, _whole_value(assignment["value"], after) / factor
        elif name in _SIZE_NAMES and _factor_of_name(before) == 1:
            # In L = 16*16 only the first number is the side.
            yield name, parse_number(re.findall(DECIMAL, assignment["value"])[0])


def _factor_of_name(before: str) -> float | None:
    """Return the number that multiplies a name, or None if it is part of another expression."""
    if match := _ENDS_IN_FACTOR.search(before):
        return float(match["factor"] or match["spaced_factor"])
    return None if _ENDS_IN_EXPRESSION.search(before) else 1.0


def _whole_value(value: str, after: str) -> float:
    """Return the number that is assigned, or NaN if the text after it may change its meaning."""
    # In "kappa = 0.33 / 400 fields" the slash divides nothing.
    may_be_separator = " " in value and _STARTS_WITH_PROSE.match(after)
    if may_be_separator or _CONTINUES_VALUE.match(after):
        return math.nan
    return parse_number(value)
