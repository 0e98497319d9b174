"""File locks that end with their process, also on file systems that have none."""

import errno
import hashlib
import os
import sys
import tempfile
import warnings
from pathlib import Path

from filelock import AcquireReturnProxy, BaseFileLock, FileLock, Timeout

from ensf_lr.errors import InputError

# 524 is the kernel's own ENOTSUPP, which some cluster file systems let out.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, 524)
# The job of a sweep that was just killed may still be saving its checkpoint.
_WAIT_SECONDS = 60


def claimed(folder: Path) -> AcquireReturnProxy:
    """Return a context in which no other run writes to `folder`."""
    try:
        return lock_at(folder / ".lock").acquire(timeout=_WAIT_SECONDS)
    except Timeout:
        raise InputError(f"another run is writing to {folder}") from None


def lock_at(path: Path) -> BaseFileLock:
    """Return a lock on `path`, or else on a file that stands for it on this machine."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if _can_lock(path.parent):
        return FileLock(path)
    warnings.warn(
        "the output's file system has no locks, so only runs on this machine are kept from "
        "writing to one folder at once",
        stacklevel=1,
    )
    name = hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:24]
    return FileLock(Path(tempfile.gettempdir(), f"ensf_lr-{name}.lock"))


def _can_lock(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            return False
    return True
