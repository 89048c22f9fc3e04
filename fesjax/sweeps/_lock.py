"""A lock on a file that exists anyway. The system drops it when its process ends in any way."""

import errno
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from .._warn import warn

_TAKEN = errno.EAGAIN, errno.EACCES


@contextmanager
def locked(file: Path, on_waiting: Callable[[], None]) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stream = stack.enter_context(file.open("r+b"))  # NFS locks only files open for writing
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                raise
        else:
            if not _acquired(stream):
                on_waiting()
                while not _acquired(stream):
                    time.sleep(0.1)
        yield


def _acquired(stream: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            stream.seek(2**30)  # beyond the end, so that the file can still be read
            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _TAKEN:
            return False
        warn(
            f"{stream.name} cannot be locked ({error.strerror}). Run only one sweep on it at once."
        )
    return True
