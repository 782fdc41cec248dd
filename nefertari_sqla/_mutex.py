"""Named locks across processes: a file lock on SQLite, and an advisory lock on PostgreSQL."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from nefertari._core.file_lock import file_lock, retry_until
from nefertari.errors._http_exceptions import JHTTPServiceUnavailable
from nefertari_sqla._database import Database


def mutex(database: Database, name: str, timeout: float) -> AbstractContextManager[bool]:
    number = int.from_bytes(hashlib.sha256(name.encode()).digest()[:7], "big")
    if database.sqlite:
        return file_lock(f"{os.path.realpath(str(database.file))}-locks/{number:x}", timeout)
    return _advisory_lock(database, number, timeout)


@contextmanager
def _advisory_lock(database: Database, number: int, timeout: float) -> Iterator[bool]:
    with database.writing() as connection:

        def call(function: str) -> bool:
            return bool(database.run(connection, f"SELECT {function}(%s)", (number,))[0][0])

        descriptor, taken = connection.fileno(), False
        database.lock_descriptors.add(descriptor)
        try:
            taken = retry_until(lambda: call("pg_try_advisory_lock"), timeout)
            yield taken
        finally:
            is_mine = descriptor in database.lock_descriptors
            database.lock_descriptors.discard(descriptor)
            if taken and is_mine:
                with suppress(JHTTPServiceUnavailable):  # the lock went with the connection
                    call("pg_advisory_unlock")
