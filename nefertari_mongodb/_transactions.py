"""Finds the transaction that a write belongs to."""

import itertools
import threading
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

from pymongo.client_session import ClientSession

from nefertari._core.context import current_request
from nefertari.backend import current_transaction_manager
from nefertari.errors import TransientError
from nefertari_mongodb._errors import translates_errors
from nefertari_mongodb._unit_of_work import (
    LOCK_TIMEOUT,
    LeasedUnitOfWork,
    RowId,
    TransactionalUnitOfWork,
    UnitOfWork,
    pause,
)

if TYPE_CHECKING:
    from nefertari_mongodb._store import MongoStore

T = TypeVar("T")

_CONTENDED = "nefertari.mongodb.contended"


def active_transaction() -> Any:
    """The transaction that pyramid_tm or the caller began, or None.

    `manager.get()` would begin one, and scripts written for 0.7 never commit on MongoDB.
    """
    manager = current_transaction_manager()
    return getattr(getattr(manager, "manager", manager), "_txn", None)


class _UnitOfWorkDataManager:
    """Commits in the vote and sorts last, as any one-phase resource does."""

    def __init__(self, work: UnitOfWork) -> None:
        self.work = work
        self.transaction_manager = current_transaction_manager()

    def sortKey(self) -> str:
        return f"~nefertari_mongodb:{id(self)}"

    def tpc_vote(self, transaction: Any) -> None:
        self.work.commit()

    def abort(self, transaction: Any) -> None:
        self.work.abort()

    def _ignore(self, transaction: Any) -> None:
        pass

    tpc_abort = abort
    tpc_begin = commit = tpc_finish = _ignore

    def should_retry(self, error: BaseException) -> bool:
        return isinstance(error, TransientError)


class Transactions:
    def __init__(self, store: "MongoStore") -> None:
        self._store = store
        self._thread = threading.local()

    def current(self) -> UnitOfWork | None:
        """The work under way, if something has been written or locked."""
        work = getattr(self._thread, "work", None)
        if work is None and (transaction := active_transaction()) is not None:
            try:
                return transaction.data(self)
            except KeyError:
                return None
        return work

    def session(self) -> ClientSession | None:
        work = self.current()
        return work.session if work else None

    def session_for_native_call(self) -> ClientSession | None:
        """The session for a command of the app's own, which may change any row."""
        if work := self.current():
            work.inserted.clear()
        return work.session if work else None

    def run(self, operation: Callable[[UnitOfWork], T], rows: Iterable[RowId] = ()) -> T:
        """Run a write in the current transaction, or else in one of its own."""
        rows = list(itertools.islice(rows, 1000))
        return self.atomic(lambda work: work.run(operation, rows))

    def atomic(self, steps: Callable[[UnitOfWork], T]) -> T:
        """Make several operations one transaction, unless they already are in one."""
        if work := self.current():
            return steps(work)
        if (transaction := active_transaction()) is None:
            return self.run_standalone(steps)
        request = current_request()
        work = self._new_work(getattr(request, "environ", {}).setdefault(_CONTENDED, set()))
        transaction.join(_UnitOfWorkDataManager(work))
        transaction.set_data(self, work)
        return steps(work)

    def run_standalone(self, steps: Callable[[UnitOfWork], T]) -> T:
        """Run the steps in a transaction that commits now, and again after a conflict."""
        deadline = time.monotonic() + 4 * LOCK_TIMEOUT
        contended: set[RowId] = set()
        attempt = 0
        while True:
            work = self._thread.work = self._new_work(contended)
            try:
                result = steps(work)
                self._thread.work = None
                work.commit()
            except BaseException as error:
                self._thread.work = None
                work.abort()
                if not isinstance(error, TransientError) or time.monotonic() > deadline:
                    raise
                pause(attempt := attempt + 1)
            else:
                return result

    @translates_errors
    def _new_work(self, contended: set[RowId]) -> UnitOfWork:
        store = self._store
        return (
            TransactionalUnitOfWork(store, contended)
            if store.connections().has_transactions
            else LeasedUnitOfWork(store)
        )
