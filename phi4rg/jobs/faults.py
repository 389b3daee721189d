"""The machine's failures, in the user's terms."""

import contextlib
import errno
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from phi4rg.errors import UserError

_DISK_FULL = [os.strerror(number) for number in (errno.ENOSPC, errno.EDQUOT)]


def _concerns_another_path(error: OSError, out: Path) -> bool:
    """Tell whether an error names a path that is neither within `out` nor a folder above it."""
    if not isinstance(error.filename, str | Path):
        return False
    path = Path(error.filename).resolve()
    return not (path.is_relative_to(out.resolve()) or out.resolve().is_relative_to(path))


def _explanation(error: Exception, out: Path) -> str | None:
    """Return what to tell the user of this error, or None if the machine is not its cause."""
    # Libraries wrap the system's error in their own types, so only its text can be recognized.
    text = f"{error} {error.__cause__} {error.__context__}"
    for reason in _DISK_FULL:
        if reason in text:
            return (
                f"the disk is full while writing out={out} ({reason}); free some space, and "
                "the same command resumes the run"
            )
    if os.strerror(errno.EFBIG) in text:
        return (
            f"a file in out={out} outgrew the limit on the size of files, whether or not the disk "
            "is full; raise `ulimit -f`, and the same command resumes the run"
        )
    if "Failed to acquire lock" in text or "Failed to lock" in text:
        return (
            f"{tempfile.gettempdir()} has no file locks, which saving a model needs; set "
            "TMPDIR to a local disk, and the same command resumes the run"
        )
    if isinstance(error, OSError) and _concerns_another_path(error, out):
        return f"{error.filename} cannot be used ({error.strerror}); mend that, and run again"
    if isinstance(error, OSError):
        return f"out={out} cannot be used ({error}); mend that, or give another out"
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text:
        return "memory ran out; give a smaller L or block_sites, or fewer devices"
    return None


@contextlib.contextmanager
def explain_machine_faults(out: Path) -> Iterator[None]:
    """Report a full disk, an unusable path or a lack of memory, whichever library met it."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        explanation = _explanation(error, out)
        if explanation is None:
            raise
        raise UserError(explanation) from error
