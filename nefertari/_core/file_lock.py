"""An exclusive lock across processes, which the system releases when its holder dies.

The `filelock` package would load asyncio into every app, and its current releases, which handle
forks, need Python 3.11.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nefertari._core.backoff import backoff_delay

_FIRST_DELAY = 0.0005
_LONGEST_DELAY = 0.002

_open_descriptors: set[int] = set()


def retry_until(attempt: Callable[[], bool], timeout: float, longest_delay: float = 0.02) -> bool:
    """Call `attempt` until it returns True or `timeout` seconds pass. Tries at least once."""
    deadline, retries = time.monotonic() + timeout, 0
    while not attempt():
        if time.monotonic() >= deadline:
            return False
        time.sleep(backoff_delay(retries, _FIRST_DELAY, longest_delay))
        retries += 1
    return True


@contextmanager
def file_lock(path: str | os.PathLike[str], timeout: float) -> Iterator[bool]:
    """Lock the file, creating it and its folder. Yields whether the lock was acquired in time.

    It excludes other threads too, is not re-entrant, and is not inherited by a forked child.
    Raises OSError if the file cannot be opened.
    """
    # Opened each time, since the folder may have been deleted.
    os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    _open_descriptors.add(descriptor)
    is_held = False
    try:
        is_held = retry_until(lambda: _try_lock(descriptor), timeout, _LONGEST_DELAY)
        yield is_held
    finally:
        # Closing is not enough: a child forked without Python's hooks shares the descriptor.
        if is_held:
            _set_lock(descriptor, False)
        _open_descriptors.discard(descriptor)
        os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        _set_lock(descriptor, True)
    except (BlockingIOError, PermissionError):
        return False
    return True


if sys.platform == "win32":
    import msvcrt

    def _set_lock(descriptor: int, locked: bool) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _set_lock(descriptor: int, locked: bool) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)

    def _detach_after_fork() -> None:
        """Point inherited descriptors elsewhere, or a lock would outlive its holder."""
        if _open_descriptors:
            with open(os.devnull) as null:
                for descriptor in _open_descriptors:
                    os.dup2(null.fileno(), descriptor, inheritable=False)
            _open_descriptors.clear()

    os.register_at_fork(after_in_child=_detach_after_fork)
