"""File locks that end with their process, also on file systems that have none."""

import errno
import hashlib
import os
import sys
import tempfile
import warnings
from pathlib import Path

from filelock import BaseFileLock, FileLock

# 524 is the kernel's own ENOTSUPP, which some cluster file systems let out.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL, 524)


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
