"""Reading from a file system that several hosts share, where a new file may appear late."""

import contextlib
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from phi4rg.errors import UserError

# NFS remembers for up to a minute that a file was missing, so we keep trying for twice as long.
_VISIBILITY_TIMEOUT_SECONDS = 120.0
_RETRY_PAUSE_SECONDS = 0.2

Result = TypeVar("Result")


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
