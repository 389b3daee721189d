"""Numbers with their errors, as text."""

import math
from collections.abc import Mapping
from typing import Any


def with_error(result: Mapping[str, Any] | None) -> str:
    """Write an estimate as 0.6107(12), with two digits of the error in the value's last places.

    Args:
        result: a dict with `value` and `error`, as `estimate` returns it, or None.

    Returns:
        That text. Without an error it is the value alone, and without a value it is "-".
    """
    if not result or result["value"] is None:
        return "-"
    value, error = result["value"], result["error"]
    if not error:
        return f"{value:.7g}"
    places = _decimal_places(error)
    return f"{value:.{places}f}({_error_digits(error, places)})"


def with_both_errors(result: Mapping[str, Any] | None) -> str:
    """Write an estimate as 0.6107(12)[5], with any systematic error in square brackets."""
    if not (result and result["error"] and result.get("systematic")):
        return with_error(result)
    places = _decimal_places(result["error"])
    return f"{with_error(result)}[{_error_digits(result['systematic'], places)}]"


def _decimal_places(error: float) -> int:
    """Return the number of decimal places that shows two digits of an error."""
    rounded = float(f"{error:.2g}")  # first, since 0.0996 becomes 0.10 and needs one place fewer
    return max(0, 1 - math.floor(math.log10(rounded)))


def _error_digits(error: float, places: int) -> str:
    """Write an error in units of the last place. It keeps a decimal point, as in 367.4(3.9)."""
    return f"{error:.1f}" if places == 1 else str(round(error * 10**places))


def number_or_dash(value: float | None, format_spec: str) -> str:
    """Format a number, or return a dash for None."""
    return "-" if value is None else format(value, format_spec)


def percent(fraction: float) -> str:
    """Write a fraction as a percentage with two digits, such as 0.35% or 39%."""
    rounded = float(f"{100 * fraction:.2g}")
    return f"{rounded:g}%"
