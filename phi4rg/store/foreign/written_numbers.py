"""Numbers as people and programs write them in a header: 0.33, 3.3D-01, 1/2 or 3.3 x 10^-1."""

import math
import re
import unicodedata

# A decimal number, with a point or a comma. Fortran writes the exponent of a double with a D. An
# error in the last digits, as in 0.3403(2), is passed over.
DECIMAL = r"[-+]?(?:\d+[.,]\d+|\d+\.?|\.\d+)(?:\(\d+\))?(?:[eEdD][-+]?\d+)?"
TIMES = "[*\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}]"

_RAISED_EXPONENT = re.compile("[\u00b9\u00b2\u00b3\u2070\u2074-\u207b]+")  # digits and signs
_POWER_OF_TEN = r"10(?:\^|\*\*)(?:[-+]?\d+(?![.\d])|\([-+]?\d+\)|\{[-+]?\d+\})"
_FACTOR = rf"(?:[-+]?{_POWER_OF_TEN}|{DECIMAL})"
_OPERATOR = rf"(?:{TIMES}|/|x(?=\s*10[*^]))"
# Factors that are multiplied or divided, from left to right.
PRODUCT = rf"{_FACTOR}(?:\s*{_OPERATOR}\s*{_FACTOR})*"


def as_on_a_keyboard(text: str) -> str:
    """Replace the typographic minus sign by a hyphen, and raised digits by ^ and plain ones."""
    text = _RAISED_EXPONENT.sub(lambda raised: "^" + unicodedata.normalize("NFKC", raised[0]), text)
    return text.replace("\N{MINUS SIGN}", "-")


def parse_number(text: str) -> float:
    """Return the value of a `PRODUCT`, or NaN if the text is anything else."""
    text = as_on_a_keyboard(text).strip()
    if not re.fullmatch(PRODUCT, text):
        return math.nan
    value = 1.0
    for operator, factor_text in re.findall(rf"({_OPERATOR}?)\s*({_FACTOR})", text):
        factor = _parse_factor(factor_text)
        if operator != "/":
            value *= factor
        elif factor == 0:
            return math.nan
        else:
            value /= factor
    # Fifteen digits drop the rounding of the arithmetic, so that 3.3 x 10^-1 is 0.33.
    is_single_number = re.fullmatch(DECIMAL, text)
    return value if is_single_number else float(f"{value:.15g}")


def _parse_factor(text: str) -> float:
    if power := re.fullmatch(r"([-+]?)10[*^]+[({]?([-+]?\d+)[)}]?", text):
        sign, exponent = power.groups()
        return float(f"{sign}1e{exponent}")
    without_error = re.sub(r"\(\d+\)", "", text)
    return float(without_error.replace(",", ".").lower().replace("d", "e"))
