"""Atomic writes, and JSON documents that carry a format version."""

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

FORMAT = 2
Result = TypeVar("Result")
_LONGEST_DELAY, _PAUSE = 120.0, 0.2  # seconds
_LARGEST_DOCUMENT = 2**26
_CLUTTER = (
    ".DS_Store", "._*", "__MACOSX", "Thumbs.db", "desktop.ini", ".directory", ".nfs*", "*~",
    "*.swp", ".ipynb_checkpoints", "*:Zone.Identifier", ".git*",
)  # fmt: skip


def local_path(path: Path | str) -> Path:
    """A path as the user means it, with `~` for the home folder."""
    return Path(os.path.expanduser(path))


def is_clutter(path: Path) -> bool:
    """Whether a file browser, an editor or a file server left this file or folder."""
    return any(fnmatch.fnmatch(part, pattern) for part in path.parts for pattern in _CLUTTER)


def encoding_of(head: bytes) -> str:
    """That of a text with these first bytes: UTF-8, 16 or 32, or failing those Windows' Latin."""
    encoding = json.detect_encoding(head)
    try:
        codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeError:
        return "cp1252"
    return encoding


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` on success, so that a kill leaves the old or the new."""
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
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Write strict JSON, which has no NaN, atomically."""
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def write_document(path: Path, document: dict[str, Any]) -> None:
    """Write JSON with this release's format version."""
    write_json(path, {"format": FORMAT} | document)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key appears twice")
    return dict(pairs)


def read_json(path: Path, what: str) -> dict[str, Any]:
    """A JSON object in any `encoding_of`, with or without a byte-order mark."""
    if not path.is_file():
        raise UserError(f"{path} is not a file; give the path of {what}")
    try:
        if path.stat().st_size > _LARGEST_DOCUMENT:
            raise ValueError("it is far too large")
        content = path.read_bytes()
        text = content.decode(encoding_of(content))
        document = json.loads(text, object_pairs_hook=_without_repeats)
        if not isinstance(document, dict):
            raise ValueError("it holds no JSON object")
    except (ValueError, RecursionError, OSError) as error:
        raise UserError(
            f"{path} cannot be read as {what} ({error}); restore it, or make it again"
        ) from error
    return document


def check_format(version: Any, path: Path, what: str) -> None:
    """Refuse what this release cannot be sure to read whole."""
    if type(version) is not int or version < 1:
        raise UserError(f"{path} has no valid `format` entry, so it is not {what}; give another")
    if version > FORMAT:
        raise UserError(
            f"{path} has format {version}, from a newer release; this one reads up to format "
            f"{FORMAT}, so upgrade phi4rg"
        )


def read_document(path: Path, what: str) -> dict[str, Any]:
    """The inverse of `write_document`."""
    document = read_json(path, what)
    check_format(document.get("format"), path, what)
    return document


@contextlib.contextmanager
def entries_of(path: Path, what: str) -> Iterator[None]:
    """Report a missing or ill-typed entry of a document as a damaged file."""
    try:
        yield
    except UserError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise UserError(
            f"{path} is not {what} ({problem}); restore it, or make it again"
        ) from error


def once_visible(folder: Path, attempt: Callable[[], Result]) -> Result:
    """`attempt()` at what another host has written, repeated while it raises a `UserError`.

    NFS remembers for a minute that a file was missing. Listing its folder makes it ask again.
    """
    deadline = time.monotonic() + _LONGEST_DELAY
    while True:
        try:
            return attempt()
        except UserError:
            if time.monotonic() > deadline:
                raise
        time.sleep(_PAUSE)
        for each in (*reversed(folder.parents), folder, *folder.glob("*/")):
            with contextlib.suppress(OSError):
                os.listdir(each)


def versions() -> dict[str, str]:
    """The releases that decide what a seed produces."""
    return {"phi4rg": __version__} | {k: importlib.metadata.version(k) for k in ("jax", "jaxlib")}
