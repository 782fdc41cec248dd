"""Fork safety: a child inherits its parent's Tantivy objects and locks, but not their threads."""

import contextlib
import ctypes
import os
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol


class _Forkable(Protocol):
    def after_fork(self) -> None: ...


_watched: "weakref.WeakSet[_Forkable]" = weakref.WeakSet()


def watch(forkable: _Forkable) -> None:
    """Have `after_fork` called in each child."""
    _watched.add(forkable)


def leak(inherited: object) -> None:
    """Never free it, not even at exit: freeing would wait for threads that are not there."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(inherited))


def close_inherited(lock_files: Iterable[Path]) -> None:
    """Close our copies of these files, or a lock that the parent held would outlast its use."""
    locks = []
    for path in lock_files:
        with contextlib.suppress(OSError):
            locks.append(path.stat())
    with contextlib.suppress(OSError):
        for descriptor in map(int, os.listdir("/dev/fd")):
            with contextlib.suppress(OSError):  # the listing's own descriptor is closed by now
                if any(os.path.samestat(os.fstat(descriptor), lock) for lock in locks):
                    os.close(descriptor)


def _after_fork() -> None:
    for forkable in list(_watched):
        forkable.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
