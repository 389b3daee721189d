"""Keeping a second process out of a folder, whether or not its file system has locks.

The operating system's lock is the first choice, since it ends when its holder dies. Where there is
none, as on some clusters, the holder takes a lease: a file that it keeps renewing, and that another
process may take over once it has run out.
"""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

import filelock

from phi4rg.errors import UserError

# How long a lease outlives its last renewal, and so how long a dead holder blocks the folder.
LEASE_SECONDS = 30.0

# A holder renews its lease this often within that time, so that a few late renewals do no harm.
_RENEWALS_PER_LEASE = 10
# The errors with which a file system says that it has no locks.
_LOCKS_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_NO_TIMEOUT = -1  # filelock's value for waiting as long as it takes


@contextlib.contextmanager
def locked(path: Path, *, wait: bool) -> Iterator[None]:
    """Be the only process in a folder for the duration of the block.

    Args:
        path: the folder, which is made if it does not exist.
        wait: whether to wait for a live holder, rather than raise a `UserError`.
    """
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise UserError(
            f"out={path} cannot be made ({error.strerror}); give another out"
        ) from error
    try:
        lock = _acquire_lock_or_lease(path, wait)
    except filelock.Timeout as error:
        raise UserError(
            f"another live process is writing to out={path}; wait for it, or give another out"
        ) from error
    try:
        yield
    finally:
        lock.release()


def _acquire_lock_or_lease(folder: Path, wait: bool) -> filelock.BaseFileLock:
    try:
        return _acquire_system_lock(folder, wait)
    except OSError as error:
        if error.errno not in _LOCKS_UNSUPPORTED:
            raise
    return _acquire_lease(folder, wait)


def _acquire_system_lock(folder: Path, wait: bool) -> filelock.BaseFileLock:
    lock = filelock.FileLock(folder / ".lock", fallback_to_soft=False)
    lock.acquire(timeout=_NO_TIMEOUT if wait else 0)
    return lock


def _acquire_lease(folder: Path, wait: bool) -> filelock.BaseFileLock:
    lease = filelock.SoftFileLease(
        folder / ".lease",
        lease_duration=LEASE_SECONDS,
        heartbeat_interval=LEASE_SECONDS / _RENEWALS_PER_LEASE,
    )
    # Only outlasting a whole lease tells a live holder from a dead one.
    lease.acquire(timeout=_NO_TIMEOUT if wait else 1.5 * LEASE_SECONDS)
    return lease
