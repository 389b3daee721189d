"""The machine's failures, in the user's terms."""

import contextlib
import errno
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from phi4rg.errors import UserError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextlib.contextmanager
def machine_faults(out: Path) -> Iterator[None]:
    """Report a full disk, an unusable path or a lack of memory, whichever library met it."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        text = f"{error} {error.__cause__} {error.__context__}"
        for reason in map(os.strerror, _NO_ROOM):
            if reason in text:
                raise UserError(
                    f"the disk is full while writing out={out} ({reason}); free some space, and "
                    "the same command resumes the run"
                ) from error
        if "Failed to acquire lock" in text or "Failed to lock" in text:
            raise UserError(
                f"{tempfile.gettempdir()} has no file locks, which saving a model needs; set "
                "TMPDIR to a local disk, and the same command resumes the run"
            ) from error
        if isinstance(error, OSError):
            raise UserError(
                f"out={out} cannot be used ({error}); mend that, or give another out"
            ) from error
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text:
            raise UserError(
                "memory ran out; give a smaller L or block_sites, or fewer devices"
            ) from error
        raise
