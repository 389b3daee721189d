"""Paths, text encodings, and writes that are atomic, since a job can be killed at any moment."""

import codecs
import contextlib
import fnmatch
import json
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

# The names of what file browsers, editors and file servers leave in a folder.
_CLUTTER_PATTERNS = (
    ".DS_Store", "._*", "__MACOSX", "Thumbs.db", "desktop.ini", ".directory", ".nfs*", "*~",
    "*.swp", ".ipynb_checkpoints", "*:Zone.Identifier", ".git*",
)  # fmt: skip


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


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    on_windows = sys.platform == "win32"
    if on_windows and path.is_dir():
        return  # Windows cannot open a folder as a file
    # Windows flushes only what is open for writing, and POSIX lets no folder be that.
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def copy_folder(source: Path, target: Path) -> None:
    """Copy every file beneath a folder. The copies are writable, even if the originals are not."""
    target.mkdir(parents=True, exist_ok=True)
    for path in source.iterdir():
        copy = copy_folder if path.is_dir() else shutil.copyfile
        copy(path, target / path.name)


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
