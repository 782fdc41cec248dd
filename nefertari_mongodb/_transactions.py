"""Joins units of work to the current transaction, or runs them in one of their own."""

import functools
import itertools
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

from pymongo.client_session import ClientSession
from pymongo.collection import Collection

from nefertari._core.context import current_request
from nefertari.backend import Store, current_app, current_transaction_manager
from nefertari.errors import TransientError
from nefertari_mongodb._connection import ConnectionFactory
from nefertari_mongodb._errors import translates_errors
from nefertari_mongodb._internals import active_transaction
from nefertari_mongodb._reader import MongoReader
from nefertari_mongodb._unit_of_work import (
    LOCK_TIMEOUT,
    LeasedUnitOfWork,
    RowId,
    StoreServices,
    TransactionalUnitOfWork,
    UnitOfWork,
    pause,
)

T = TypeVar("T")

_CONTENDED = "nefertari.mongodb.contended"


_SESSION_METHODS = (
    "aggregate bulk_write count_documents delete_many delete_one distinct find find_one "
    "find_one_and_delete find_one_and_replace find_one_and_update insert_many insert_one "
    "replace_one update_many update_one"
)


class _UnitOfWorkDataManager:
    """Commits a unit of work in the two-phase commit's vote, as a one-phase resource."""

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
    """Finds or starts the unit of work that a write belongs to."""

    def __init__(self, services: StoreServices) -> None:
        self.services = services
        self._thread = threading.local()

    def current(self) -> UnitOfWork | None:
        """The work under way, if something has been written or locked."""
        work: UnitOfWork | None = getattr(self._thread, "work", None)
        if work is None and (transaction := active_transaction()) is not None:
            try:
                work = transaction.data(self)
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

    def after_standalone(self, callback: Callable[[], None]) -> bool:
        """Outside a transaction, call back when this thread's next write has ended."""
        if is_standalone := active_transaction() is None:
            vars(self._thread).setdefault("callbacks", []).append(callback)
        return is_standalone

    def run_standalone(self, steps: Callable[[UnitOfWork], T]) -> T:
        """Run the steps in a transaction that commits now, and again after a conflict."""
        try:
            return self._run_until_committed(steps)
        finally:
            for callback in vars(self._thread).pop("callbacks", ()):
                callback()

    def _run_until_committed(self, steps: Callable[[UnitOfWork], T]) -> T:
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
        if self.services.connections().has_transactions:
            return TransactionalUnitOfWork(self.services, contended)
        return LeasedUnitOfWork(self.services)


class TransactionalCollection(Collection[Any]):
    """A PyMongo collection whose calls belong to the transaction under way, if there is one."""

    def __init__(self, transactions: Transactions, plain: Collection[Any]) -> None:
        options = ("codec_options", "read_preference", "write_concern", "read_concern")
        super().__init__(plain.database, plain.name, **{n: getattr(plain, n) for n in options})
        self._transactions = transactions

    def with_options(self, *args: Any, **kwargs: Any) -> Any:
        return TransactionalCollection(self._transactions, super().with_options(*args, **kwargs))


def _with_session(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: TransactionalCollection, *args: Any, **kwargs: Any) -> Any:
        kwargs["session"] = kwargs.get("session") or self._transactions.session_for_native_call()
        return method(self, *args, **kwargs)

    return call


for _name in _SESSION_METHODS.split():
    setattr(TransactionalCollection, _name, _with_session(getattr(Collection, _name)))


class TransactionalStore(MongoReader, Store):
    """What documents and query sets use of the store."""

    connections: ConnectionFactory
    transactions: Transactions


def current_store() -> TransactionalStore:
    return cast(TransactionalStore, current_app().store)
