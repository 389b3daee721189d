"""What every reader returns, and what they share."""

import contextlib
import dataclasses
import json
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import NAMES, POTENTIAL

# The names under which files keep their couplings, and ours for each.
SCALARS = {name: name for name in (*NAMES, "L", "T", "dim")} | {"lambda": "lam"}
_AMBIGUOUS = ("h", "T")  # other codes may keep a history or a temperature under these names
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
    scalars: dict[str, Any] = dataclasses.field(default_factory=dict)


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


def _our_potential(entry: Any) -> dict[str, Any]:
    """What an export says of a user's term; nothing, if this is something else of that name."""
    with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
        record = json.loads(np.asarray(entry).item())
        if record is None or (record["name"] and [float(x) for x in record["values"]]):
            return {POTENTIAL: record}
    return {}


def scalars_among(path: Path, entries: list[tuple[str, Any]]) -> dict[str, Any]:
    """Our names for the couplings among `entries`, each of which must have a single value."""
    found: dict[str, Any] = {}
    for name, entry in entries:
        if name == POTENTIAL:
            found |= _our_potential(entry)
            continue
        try:
            values = np.unique(np.asarray(entry).astype(str).astype(float))
        except ValueError:
            values = np.empty(0)
        ours, single = SCALARS[name], len(values) == 1 and np.isfinite(values[0])
        if single and found.get(ours, values[0]) == values[0]:
            found[ours] = float(values[0])
        elif name not in _AMBIGUOUS:
            raise UserError(f"{path} has no single value of {name}; give a file of one ensemble")
    return found


def starts_with(path: Path, magic: bytes) -> bool:
    """Whether these are the file's first bytes."""
    with path.open("rb") as stream:
        return stream.read(len(magic)) == magic
