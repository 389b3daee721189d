"""JSON documents, each of which carries a format version and is checked when it is read.

A file can be damaged, or come from a newer release. Several functions take `what`, a phrase such
as "a kernel file" with which a message names the kind of file that was expected.
"""

import contextlib
import importlib.metadata
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from phi4rg import __version__
from phi4rg.errors import UserError
from phi4rg.store.files import encoding_of, write_text

# The version of everything that this release writes. docs/formats.md says what each version holds.
FORMAT = 3

# Our documents are far smaller than this. A larger file was given by mistake, and is not loaded.
_MAX_JSON_BYTES = 2**26


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Write strict JSON, which has no NaN, atomically."""
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def write_document(path: Path, document: dict[str, Any]) -> None:
    """Write JSON with this release's format version."""
    write_json(path, {"format": FORMAT} | document)


def read_json(path: Path, what: str) -> dict[str, Any]:
    """Read a JSON object in any encoding of `encoding_of`, with or without a byte-order mark."""
    if not path.is_file():
        raise UserError(f"{path} is not a file; give the path of {what}")
    try:
        return _parse_json_object(path)
    except (ValueError, RecursionError, OSError) as error:
        raise UserError(
            f"{path} cannot be read as {what} ({error}); restore it, or make it again"
        ) from error


def _parse_json_object(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file, or raise a `ValueError` that says what is wrong."""
    if path.stat().st_size > _MAX_JSON_BYTES:
        raise ValueError("it is far too large")
    content = path.read_bytes()
    text = content.decode(encoding_of(content))
    document = json.loads(text, object_pairs_hook=dict_with_unique_keys)
    if not isinstance(document, dict):
        raise ValueError("it holds no JSON object")
    return document


def dict_with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse a repeated key, of which `json` would silently keep the last value."""
    entries = dict(pairs)
    if len(entries) < len(pairs):
        raise ValueError("a key appears twice")
    return entries


def check_format(version: Any, path: Path, what: str) -> None:
    """Refuse a file whose format version is missing, or newer than this release's."""
    if type(version) is not int or version < 1:
        raise UserError(f"{path} has no valid `format` entry, so it is not {what}; give another")
    if version > FORMAT:
        raise UserError(
            f"{path} has format {version}, from a newer release; this one reads up to format "
            f"{FORMAT}, so upgrade phi4rg"
        )


def read_document(path: Path, what: str) -> dict[str, Any]:
    """Read what `write_document` wrote, and check its format version."""
    document = read_json(path, what)
    check_format(document.get("format"), path, what)
    return document


@contextlib.contextmanager
def reporting_bad_entries(path: Path, what: str) -> Iterator[None]:
    """Report a missing or ill-typed entry, met inside the block, as damage to the file `path`."""
    try:
        yield
    except UserError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise UserError(
            f"{path} is not {what} ({problem}); restore it, or make it again"
        ) from error


def versions() -> dict[str, str]:
    """Return the versions of the packages that decide which fields a seed produces."""
    return {
        "phi4rg": __version__,
        "jax": importlib.metadata.version("jax"),
        "jaxlib": importlib.metadata.version("jaxlib"),
    }
