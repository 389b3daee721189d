"""The couplings and sizes that a file states beside its fields."""

import contextlib
import json
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COUPLING_NAMES, POTENTIAL

# A file that spells out its action as ours do is one of our exports.
OURS = "action"
_LAMBDAS = ("lambda", "lambda_", "lamda", "lmbda", "lambd", "\N{GREEK SMALL LETTER LAMDA}")
_ANY_CASE = {name: name for name in (*COUPLING_NAMES, "dim", OURS) if len(name) > 1}
_ANY_CASE |= dict.fromkeys(_LAMBDAS, "lam") | {"\N{GREEK SMALL LETTER KAPPA}": "kappa"}
_LETTERS = ("L", "T", "h")  # in the other case they mean other things
_AMBIGUOUS = ("h", "T")  # other codes may keep a history or a temperature under these names
_PARAMETERS = re.compile(
    "param|meta|coupling|config|setting|header|info|action|theory|model|physic|input|simul|attr",
    re.IGNORECASE,
)


def our_name(name: str) -> str | None:
    """What we call the coupling or size that a file calls this."""
    folded = unicodedata.normalize("NFKC", name).strip().casefold()
    return name if name in _LETTERS else _ANY_CASE.get(folded)


def holds_parameters(name: str) -> bool:
    """Whether a group or record of this name is one in which codes keep their couplings."""
    return bool(_PARAMETERS.search(name))


def _as_json(entry: Any) -> Any:
    return json.loads(np.asarray(entry).item())


def _our_potential(entry: Any) -> dict[str, Any]:
    """What an export says of a user's term; nothing, if this is something else of that name."""
    with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
        record = _as_json(entry)
        if record is None or (record["name"] and [float(x) for x in record["values"]]):
            return {POTENTIAL: record}
    return {}


def _members(entry: Any) -> dict[str, Any]:
    """Those of a mapping, a record, or a JSON object in a string."""
    with contextlib.suppress(ValueError, TypeError, RecursionError):
        if names := np.asarray(entry).dtype.names:
            return {name: entry[name] for name in names}
        return dict(entry if isinstance(entry, dict) else _as_json(entry))
    return {}


def _unpacked(entries: Iterable[tuple[str, Any]]) -> Iterable[tuple[str, Any]]:
    for name, entry in entries:
        yield name, entry
        if holds_parameters(name):
            yield from _unpacked(_members(entry).items())


def scalars_among(path: Path, entries: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Our names for the couplings among `entries`, each of which must have a single value."""
    found: dict[str, Any] = {}
    for name, entry in _unpacked(entries):
        ours = our_name(name)
        if ours == POTENTIAL:
            found |= _our_potential(entry)
        elif ours == OURS:
            found |= {OURS: True} if str(entry).startswith("S = -2 kappa sum_") else {}
        elif ours:
            try:
                values = np.unique(np.asarray(entry).astype(str).astype(float))
            except (ValueError, TypeError):
                values = np.empty(0)
            single = len(values) == 1 and np.isfinite(values[0])
            if single and np.isclose(found.get(ours, values[0]), values[0], 1e-6, 0):
                found.setdefault(ours, float(values[0]))
            elif name not in _AMBIGUOUS:
                raise UserError(
                    f"{path} has no single value of {name}; give a file of one ensemble"
                )
    return found
