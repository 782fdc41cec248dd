"""Locks across processes, which the system or the server drops when their holder dies."""

import hashlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from nefertari.errors._http_exceptions import JHTTPServiceUnavailable
from nefertari_sqla._database import Database

if sys.platform == "win32":
    import msvcrt

    def _set_lock(descriptor: int, locked: bool) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _set_lock(descriptor: int, locked: bool) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)


def mutex(database: Database, name: str, timeout: float) -> AbstractContextManager[bool]:
    number = int.from_bytes(hashlib.sha256(name.encode()).digest()[:7], "big")
    return (_file_lock if database.sqlite else _advisory_lock)(database, number, timeout)


def keep_trying(attempt: Callable[[], bool], timeout: float) -> bool:
    deadline, pause = time.monotonic() + timeout, 0.0005
    while not attempt():
        if time.monotonic() >= deadline:
            return False
        time.sleep(pause)
        pause = min(pause * 1.5, 0.02)
    return True


@contextmanager
def _file_lock(database: Database, number: int, timeout: float) -> Iterator[bool]:
    folder = f"{os.path.realpath(str(database.file))}-locks"
    os.makedirs(folder, exist_ok=True)
    descriptor = os.open(os.path.join(folder, f"{number:x}"), os.O_CREAT | os.O_RDWR, 0o666)
    database.lock_descriptors.add(descriptor)

    def attempt() -> bool:
        try:
            _set_lock(descriptor, True)
        except (BlockingIOError, PermissionError):
            return False
        return True

    taken = False
    try:
        taken = keep_trying(attempt, timeout)
        yield taken
    finally:
        if taken:
            _set_lock(descriptor, False)
        database.lock_descriptors.discard(descriptor)
        os.close(descriptor)


@contextmanager
def _advisory_lock(database: Database, number: int, timeout: float) -> Iterator[bool]:
    with database.writing() as connection:

        def call(function: str) -> bool:
            return database.run(connection, f"SELECT {function}(%s)", (number,))[0][0]

        descriptor, taken = connection.fileno(), False
        database.lock_descriptors.add(descriptor)
        try:
            taken = keep_trying(lambda: call("pg_try_advisory_lock"), timeout)
            yield taken
        finally:
            is_mine = descriptor in database.lock_descriptors
            database.lock_descriptors.discard(descriptor)
            if taken and is_mine:
                with suppress(JHTTPServiceUnavailable):  # the lock went with the connection
                    call("pg_advisory_unlock")
