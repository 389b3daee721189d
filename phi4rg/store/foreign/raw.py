"""What every reader returns, and what they share."""

import contextlib
import dataclasses
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COUPLINGS

# The names under which files keep their couplings, and ours for each.
SCALARS = {name: name for name in (*COUPLINGS, "L", "dim")} | {"lambda": "lam"}
_USUAL_KEY = "phi"
_DAMAGE = (
    OSError, EOFError, ValueError, KeyError, RuntimeError, SyntaxError,
    zipfile.BadZipFile, zlib.error, tokenize.TokenError,
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class RawArray:
    """An array as a file holds it. `rows(start, stop)` reads along its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    rows: Callable[[int, int], np.ndarray]
    scalars: dict[str, float] = dataclasses.field(default_factory=dict)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever a format's library raises as a damaged file."""
    try:
        yield
    except UserError:
        raise
    except _DAMAGE as error:
        raise UserError(f"{path} cannot be read ({error}); copy or write it again") from error


def choose(path: Path, arrays: dict[str, Any], key: str | None) -> str:
    """The name of the array that holds the fields."""
    candidates = [name for name, array in arrays.items() if len(array.shape or ()) >= 2]
    if key is not None:
        if key.strip("/") not in arrays:
            raise UserError(
                f"input_key={key} is not in {path}; give one of {', '.join(candidates or arrays)}"
            )
        return key.strip("/")
    if _USUAL_KEY in candidates:
        return _USUAL_KEY
    if not candidates:
        raise UserError(f"{path} has no array of two or more axes; give a file of fields")
    if len(candidates) > 1:
        raise UserError(
            f"{path} holds several arrays ({', '.join(candidates[:8])}); "
            f"name the fields with input_key={candidates[0]}"
        )
    return candidates[0]


def scalars_among(path: Path, entries: list[tuple[str, Any]]) -> dict[str, float]:
    """Our names for the couplings among `entries`, each of which must have a single value."""
    found: dict[str, float] = {}
    for name, entry in entries:
        try:
            values = np.unique(np.asarray(entry).astype(str).astype(float))
        except ValueError:
            values = np.empty(0)
        ours = SCALARS[name]
        if (
            len(values) != 1
            or not np.isfinite(values[0])
            or found.get(ours, values[0]) != values[0]
        ):
            raise UserError(f"{path} has no single value of {name}; give a file of one ensemble")
        found[ours] = float(values[0])
    return found


def starts_with(path: Path, magic: bytes) -> bool:
    """Whether these are the file's first bytes."""
    with path.open("rb") as stream:
        return stream.read(len(magic)) == magic
