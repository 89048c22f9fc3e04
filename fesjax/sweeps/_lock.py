"""A lock that the system drops when its process ends in any way.

It has a file of its own, which is opened once. On SMB nobody else can read a locked file. On NFS,
closing any descriptor of it drops the lock, and the threads of a process do not exclude each other.
"""

import errno
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from .._warn import warn

_TAKEN = errno.EAGAIN, errno.EACCES
_held: set[Path] = set()  # by this process
_guard = threading.Lock()


@contextmanager
def locked(file: Path, on_waiting: Callable[[], None]) -> Iterator[None]:
    """A place that cannot be written to needs no lock."""
    with ExitStack() as stack:
        if not _take(file, stack):
            on_waiting()
            while not _take(file, stack):
                time.sleep(0.1)
        yield


def _take(file: Path, stack: ExitStack) -> bool:
    with _guard, ExitStack() as attempt:
        if (place := file.resolve()) in _held:
            return False
        _held.add(place)
        attempt.callback(_held.discard, place)
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            stream = attempt.enter_context(file.open("ab"))  # NFS locks only files open for writing
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                raise
            return not os.access(file, os.W_OK)  # or else SMB refuses it because it is locked
        if is_taken := _acquired(stream):
            stack.enter_context(attempt.pop_all())
        return is_taken


def _acquired(stream: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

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
