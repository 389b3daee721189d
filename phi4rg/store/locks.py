"""Being the only process in a folder, whether or not its file system has locks."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

import filelock

from phi4rg.errors import UserError

LEASE_SECONDS = 30.0
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def _acquired(path: Path, wait: bool) -> filelock.BaseFileLock:
    """The system's lock, which goes with its holder; or a lease, which runs out after it."""
    try:
        lock = filelock.FileLock(path / ".lock", fallback_to_soft=False)
        lock.acquire(timeout=-1 if wait else 0)
        return lock
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    lease = filelock.SoftFileLease(
        path / ".lease", lease_duration=LEASE_SECONDS, heartbeat_interval=LEASE_SECONDS / 10
    )
    lease.acquire(timeout=-1 if wait else 1.5 * LEASE_SECONDS)
    return lease


@contextlib.contextmanager
def locked(path: Path, *, wait: bool) -> Iterator[None]:
    """Be the only process in this folder. A holder that died blocks no one for long."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise UserError(
            f"out={path} cannot be made ({error.strerror}); give another out"
        ) from error
    try:
        lock = _acquired(path, wait)
    except filelock.Timeout as error:
        raise UserError(
            f"another live process is writing to out={path}; wait for it, or give another out"
        ) from error
    try:
        yield
    finally:
        lock.release()
