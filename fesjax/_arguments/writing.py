"""Files that are whole or absent, whenever the process or the power ends."""

import errno
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

# What a disk answers that cannot sync this kind of thing, or a folder that may not be listed.
_CANNOT_SYNC = (
    errno.EINVAL,
    errno.ENOTSUP,
    errno.EOPNOTSUPP,
    errno.ENOSYS,
    errno.EBADF,
    errno.EACCES,
)


@contextmanager
def replacing(
    path: Path, around: Callable[[Path], AbstractContextManager] = nullcontext
) -> Iterator[Path]:
    """A draft to write to, which then takes the place and the permissions of any file at `path`.

    `around` is entered for that last step alone, with the file that is about to go.
    """
    file = path.resolve()  # so that a link stays one
    draft = file.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        draft.touch(0o600 if (is_there := file.exists()) else 0o666, exist_ok=False)
        yield draft
        flush(draft)
        if is_there:
            _copy_permissions(file, draft)
        with around(file):
            draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
    flush(file.parent)


def _copy_permissions(old: Path, new: Path) -> None:
    before, now = old.stat(), new.stat()
    shutil.copystat(old, new)  # with any access control list
    os.utime(new)
    if (before.st_uid, before.st_gid) != (now.st_uid, now.st_gid):
        try:
            os.chown(new, before.st_uid if os.geteuid() == 0 else -1, before.st_gid)
        except PermissionError:  # the old group's rights must not go to another
            new.chmod(before.st_mode & 0o707)


def flush(path: Path) -> None:
    """Put a file or a folder on the disk, as far as the disk can."""
    try:
        # Windows syncs only what is open for writing, and opens no folder.
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
