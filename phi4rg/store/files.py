"""The file operations on which the rest of `store` builds.

A job can be killed at any moment, so every write is atomic. A file can be damaged or come from a
newer release, so every JSON document carries a format version and is checked when it is read.

Several functions take `what`, a phrase such as "a kernel file" with which a message names the
kind of file that was expected.
"""

import codecs
import contextlib
import fnmatch
import importlib.metadata
import json
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from phi4rg import __version__
from phi4rg.errors import UserError

# The version of everything that this release writes. docs/formats.md says what each version holds.
FORMAT = 2

# Our documents are far smaller than this. A larger file was given by mistake, and is not loaded.
_MAX_JSON_BYTES = 2**26

# NFS remembers for up to a minute that a file was missing, so we keep trying for twice as long.
_VISIBILITY_TIMEOUT_SECONDS = 120.0
_RETRY_PAUSE_SECONDS = 0.2

# The names of what file browsers, editors and file servers leave in a folder.
_CLUTTER_PATTERNS = (
    ".DS_Store", "._*", "__MACOSX", "Thumbs.db", "desktop.ini", ".directory", ".nfs*", "*~",
    "*.swp", ".ipynb_checkpoints", "*:Zone.Identifier", ".git*",
)  # fmt: skip

Result = TypeVar("Result")


# Paths and encodings


def local_path(path: Path | str) -> Path:
    """Turn a path that a user typed into a `Path`, with `~` replaced by the home folder."""
    return Path(os.path.expanduser(path))


def is_clutter(path: Path) -> bool:
    """Tell whether a file browser, an editor or a file server left this file or folder."""
    return any(
        fnmatch.fnmatch(part, pattern) for part in path.parts for pattern in _CLUTTER_PATTERNS
    )


def encoding_of(head: bytes) -> str:
    """Return the encoding of a text that begins with the bytes `head`.

    It is UTF-8, UTF-16 or UTF-32 if the bytes are valid as such, and otherwise Windows' Latin.
    """
    encoding = json.detect_encoding(head)
    # An incremental decoder does not mind if `head` ends in the middle of a character.
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        decoder.decode(head)
    except UnicodeError:
        return "cp1252"
    return encoding


# Atomic writes


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to, and rename it to `path` if the block succeeds.

    A process that is killed leaves either the old file or the new one, and never a part of it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{path.name}")
    try:
        yield scratch
        sync(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write a text file atomically."""
    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


# JSON documents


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
    document = json.loads(text, object_pairs_hook=_dict_with_unique_keys)
    if not isinstance(document, dict):
        raise ValueError("it holds no JSON object")
    return document


def _dict_with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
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


# File systems that several hosts share


def retry_until_visible(folder: Path, attempt: Callable[[], Result]) -> Result:
    """Read what another host has just written, waiting for it to appear on this host.

    Args:
        folder: where the other host wrote.
        attempt: reads the files. It is called again for as long as it raises a `UserError`.

    Returns:
        The result of the first attempt that succeeds.
    """
    deadline = time.monotonic() + _VISIBILITY_TIMEOUT_SECONDS
    while True:
        try:
            return attempt()
        except UserError:
            if time.monotonic() > deadline:
                raise
        time.sleep(_RETRY_PAUSE_SECONDS)
        _refresh_listings(folder)


def _refresh_listings(folder: Path) -> None:
    """List the folders from the root down, which makes NFS ask its server for missing files."""
    for directory in (*reversed(folder.parents), folder, *folder.glob("*/")):
        with contextlib.suppress(OSError):
            os.listdir(directory)
