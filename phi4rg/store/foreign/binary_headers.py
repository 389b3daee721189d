"""Guessing the length of the header with which a raw binary file begins.

Many C codes write a few numbers, such as the sides and the couplings, before the field. Nothing in
the file says how many. The guess is therefore only offered to the user, who knows the code.
"""

import itertools
import math
import re
from pathlib import Path

import numpy as np

from phi4rg.lattice.geometry import DIMENSIONS, shape_of
from phi4rg.store.foreign.layouts import SMALLEST_L
from phi4rg.store.foreign.raw import first_bytes
from phi4rg.store.foreign.readers.binary import guess_number_type

_MAX_HEADER_BYTES = 256
_WORD_BYTES = 4  # the shortest number that a header is taken to hold
_LONGEST_VALUE_BYTES = 8
_TYPES_IN_HEADERS = [order + kind for order in "<>" for kind in ("i4", "f4", "f8")]
_MAX_QUOTED_NUMBERS = 8
# Lines of text, which may be padded to a fixed length.
_LEADING_TEXT = re.compile(rb"[ -~\t\r\n]{15,}[ \n\0]\0*")


def advice_on_header(path: Path, size: int | None, dim: int | None) -> str | None:
    """Return a sentence that names a file's likely header, or None if it seems to have none.

    A header is likely if whole fields follow it, of a size that it holds or that the user gave.

    Args:
        path: a file of raw values.
        size: L, if the user gave it.
        dim: the number of dimensions, if the user gave it.
    """
    head = first_bytes(path)
    file_bytes = path.stat().st_size
    if text := _LEADING_TEXT.match(head):
        text_bytes = _start_of_values(head, file_bytes, latest=text.end())
        advice = f"seems to begin with text; if so, skip it with input_header={text_bytes}"
        return f"{path} {advice}" if text_bytes else None

    for header_bytes in range(_WORD_BYTES, _MAX_HEADER_BYTES + 1, _WORD_BYTES):
        dtype = guess_number_type(head[header_bytes:], file_bytes - header_bytes)
        header = head[:header_bytes]
        if dtype is None or _ends_in_field_values(header, dtype):
            continue
        value_count = (file_bytes - header_bytes) // dtype.itemsize
        sides = _whole_numbers_in(header)
        if any(value_count % volume == 0 for volume in _volumes(sides, size, dim)):
            return (
                f"{path} seems to begin with a header of {header_bytes} bytes"
                f"{_quoted(header, dtype)}, and then to hold {value_count} values; if so, skip it "
                f"with input_header={header_bytes}"
            )
    return None


def _start_of_values(head: bytes, file_bytes: int, latest: int) -> int | None:
    """Return where values follow a text. The first one's bytes may look like text or padding."""
    for start in range(latest, latest - _LONGEST_VALUE_BYTES, -1):
        if guess_number_type(head[start:], file_bytes - start) is not None:
            return start
    return None


def _ends_in_field_values(header: bytes, dtype: np.dtype) -> bool:
    """Tell whether its last numbers have all the digits of a random one. Couplings have fewer."""
    last_bytes = header[-2 * dtype.itemsize :]
    numbers = np.array(_numbers_in(last_bytes, dtype))
    with np.errstate(all="ignore"):
        rounded = np.array([f"{number:.6g}" for number in numbers], np.float32)
        is_random = (np.abs(numbers) > 1e-6) & (numbers.astype(np.float32) != rounded)
    return len(last_bytes) % dtype.itemsize == 0 and bool(is_random.all())


def _whole_numbers_in(header: bytes) -> set[int]:
    """Return the numbers that could be sides of the lattice, in any type that they may have."""
    sides = set()
    for name in _TYPES_IN_HEADERS:
        numbers = _numbers_in(header, np.dtype(name))
        sides |= {int(x) for x in numbers if x >= SMALLEST_L and float(x).is_integer()}
    return sides


def _numbers_in(header: bytes, dtype: np.dtype) -> list[float]:
    return np.frombuffer(header, dtype, len(header) // dtype.itemsize).tolist()


def _volumes(sides: set[int], size: int | None, dim: int | None) -> list[int]:
    """List the numbers of sites that a field may have. Its T is L, or else one of `sides`."""
    volumes = []
    for L, dimension in itertools.product([size] if size else sides, [dim] if dim else DIMENSIONS):
        volumes += [math.prod(shape_of(L, dimension, T)) for T in {L, *sides}]
    return volumes


def _quoted(header: bytes, dtype: np.dtype) -> str:
    """Return " (8, 8, 0.33)" for a short header of the fields' number type, and else nothing."""
    numbers = _numbers_in(header, dtype)
    are_plausible = all(x == 0 or 1e-12 < abs(x) < 1e12 for x in numbers)
    if len(header) % dtype.itemsize or len(numbers) > _MAX_QUOTED_NUMBERS or not are_plausible:
        return ""
    return f" ({', '.join(f'{x:g}' for x in numbers)})"
