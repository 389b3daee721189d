"""Recognizing stored fields that no sampler could have made. Every read passes through here."""

from pathlib import Path

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.fields import MAX_FIELD_VALUE
from phi4rg.store.stretches import true_stretches

# Values that are rounded to a few decimals have zeros by chance. A stretch of zeros is damage if
# it has this length at least, and a sound field would have one with less than this probability.
_SHORTEST_UNWRITTEN_STRETCH = 4
_LARGEST_CHANCE_OF_STRETCH = 1e-9


def refuse_damaged_fields(fields: np.ndarray, path: Path, start: int) -> None:
    """Raise a `UserError` that names the first damaged field, if there is one.

    Args:
        fields: an array of shape (n, L, ..., L, T).
        path: the file that they were read from.
        start: the index in that file of the first one.
    """
    rows = fields.reshape(len(fields), -1)
    with np.errstate(invalid="ignore"):
        magnitudes = np.abs(rows)
        largest_value = magnitudes.max(axis=1)
        has_zero = magnitudes.min(axis=1) == 0
    is_partly_unwritten = np.zeros(len(fields), bool)
    is_partly_unwritten[has_zero] = [_has_unwritten_stretch(phi) for phi in fields[has_zero]]

    faults = {
        "NaN or infinite values": ~np.isfinite(largest_value),
        f"values beyond {MAX_FIELD_VALUE:g}": largest_value > MAX_FIELD_VALUE,
        "only zeros, as if never written": largest_value == 0,
        "a stretch of zeros, as if it was only partly written": is_partly_unwritten,
    }
    is_damaged = np.any(list(faults.values()), axis=0)
    if not is_damaged.any():
        return
    row = int(is_damaged.argmax())
    fault = next(fault for fault, is_faulty in faults.items() if is_faulty[row])
    index = start + row
    or_stop_before = f", or use only the input's fields before it with n={index}" if index else ""
    raise UserError(f"configuration {index} of {path} has {fault}; remove it{or_stop_before}")


def _has_unwritten_stretch(phi: np.ndarray) -> bool:
    """Tell whether one field has more zeros in a row than its other zeros can explain."""
    is_zero = phi == 0
    zero_count = int(is_zero.sum())
    if zero_count < _SHORTEST_UNWRITTEN_STRETCH:
        return False
    # The file may have held the sites in the order of C, or in that of Fortran.
    length = max(_longest_true_stretch(order.ravel()) for order in (is_zero, is_zero.T))
    # Laplace's rule of succession, which stays above 0 where no other site is zero.
    chance_of_zero = (zero_count - length + 1) / (phi.size - length + 2)
    chance_of_stretch = phi.size * chance_of_zero**length
    is_long = length >= _SHORTEST_UNWRITTEN_STRETCH
    # With half of a small field unwritten, too few sites are left to estimate a chance from.
    return length >= phi.size / 2 or (is_long and chance_of_stretch < _LARGEST_CHANCE_OF_STRETCH)


def _longest_true_stretch(mask: np.ndarray) -> int:
    starts, stops = true_stretches(mask).T
    return int((stops - starts).max())
