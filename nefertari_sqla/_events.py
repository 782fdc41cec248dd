"""SQLAlchemy event listeners: join sessions to the transaction manager, and track statements."""

import os
import re
from contextlib import suppress
from typing import Any

from sqlalchemy import event
from transaction.interfaces import NoTransaction
from zope.sqlalchemy.datamanager import STATUS_CHANGED

from nefertari._core.context import current_request
from nefertari.errors import TransientError
from nefertari_sqla import _internals
from nefertari_sqla._database import Database
from nefertari_sqla._session import StoreSession
from nefertari_sqla._tracking import track

_SESSION = "nefertari_session"
_READS = re.compile(r"\s*\(*(SELECT|PRAGMA|EXPLAIN|SHOW|VALUES|ROLLBACK|RELEASE)\b", re.IGNORECASE)
_READS_WITH = re.compile(r"\s*WITH\b(?!.*\b(INSERT|UPDATE|DELETE)\b)", re.IGNORECASE | re.DOTALL)


class _SessionDataManager(_internals.DataManagerBase):
    """Commits a session together with its outbox entries, in the two-phase commit's vote."""

    _has_entries = False

    def __init__(self, session: StoreSession) -> None:
        self._store = session.store
        # `release` closes the session itself.
        super().__init__(session, STATUS_CHANGED, session.manager, keep_session=True)

    @property
    def _is_mine(self) -> bool:
        """False in a forked child, which must not end its parent's transaction."""
        return self.tx is not None and self.session.process == os.getpid()

    def abort(self, transaction: Any) -> None:
        if self._is_mine:
            self.finish("aborted")

    def tpc_begin(self, transaction: Any) -> None:
        if self._is_mine:
            self.session.flush()

    def tpc_vote(self, transaction: Any) -> None:
        if self._is_mine:
            self._has_entries = self.session.commit_with_outbox()
            self.finish("committed")

    def tpc_finish(self, transaction: Any) -> None:
        if self._has_entries and self._store.after_commit is not None:
            self._store.after_commit()

    def tpc_abort(self, transaction: Any) -> None:
        self.abort(transaction)

    def release(self) -> None:
        try:
            self.session.release()
        finally:
            self.session.is_joined = False

    def should_retry(self, error: BaseException) -> bool:
        # Not after a lost connection: the commit may have happened.
        return isinstance(error, TransientError)


@event.listens_for(StoreSession, "after_transaction_create")
def _join(session: StoreSession, transaction: Any) -> None:
    if session.is_joined or transaction.parent is not None:
        return
    session.sessions.register(session)
    # Code that runs after the request's commit may still read.
    with suppress(NoTransaction):
        if session.manager.get().status == "Active" or session.manager.isDoomed():
            _SessionDataManager(session)
            session.is_joined = True
    if (request := current_request()) is not None:
        request.add_finished_callback(lambda request: _release_if_idle(session))


def _release_if_idle(session: StoreSession) -> None:
    if not session.in_transaction():
        return
    has_work = session.is_writing or session.new or session.dirty or session.deleted
    if not (session.is_joined and has_work):
        session.release()


@event.listens_for(StoreSession, "after_begin")
def _tag_connection(session: StoreSession, transaction: Any, connection: Any) -> None:
    if session.current is not connection:
        session.current = connection.execution_options(**{_SESSION: session})


@event.listens_for(StoreSession, "after_rollback")
def _roll_back(session: StoreSession) -> None:
    session.rolled_back()


@event.listens_for(StoreSession, "after_transaction_end")
def _end(session: StoreSession, transaction: Any) -> None:
    if transaction.parent is None:
        session.transaction_ended()


@event.listens_for(StoreSession, "do_orm_execute")
def _before_orm_statement(execution: Any) -> Any:
    if execution.is_select:
        if execution.is_relationship_load or execution.is_column_load:
            # Reading an attribute must not write a document that is only half changed.
            execution.update_execution_options(autoflush=False)
        return None
    session = execution.session
    if not (execution.is_insert or execution.is_update or execution.is_delete):
        return None
    if session.autoflush:
        session.flush()
    with session.atomic():
        result = execution.invoke_statement()
        # SQLite cannot release a savepoint while a RETURNING clause has rows to give.
        has_rows = execution.statement.returning_column_descriptions
        return result.freeze()() if has_rows else result


@event.listens_for(StoreSession, "transient_to_pending")
def _link_new_document(session: StoreSession, document: Any) -> None:
    for name in vars(document).pop("_deferred_links", ()):
        document._apply_deferred_link(name)


def add_listeners(database: Database) -> None:
    engine = database.engine
    event.listen(engine, "before_execute", _before_statement, retval=True)
    event.listen(engine, "after_execute", _after_statement)
    event.listen(engine, "before_cursor_execute", _before_sql)
    database.own_listeners += 1


def _before_statement(
    connection: Any, statement: Any, many: Any, params: Any, options: Any
) -> tuple[Any, Any, Any]:
    session = options.get(_SESSION)
    if session is not None:
        if getattr(statement, "is_dml", False):
            session.begin_writing()
            inner = getattr(statement, "element", statement)
            tracked, after_execute = track(session, inner, many or [params])
            statement = tracked if inner is statement else statement
            session.after_execute = (statement, after_execute)
        elif _internals.locks_rows(statement):
            session.begin_writing()
    return statement, many, params


def _after_statement(
    connection: Any, statement: Any, many: Any, params: Any, options: Any, result: Any
) -> None:
    session = options.get(_SESSION)
    if session is not None and session.after_execute[0] is statement:
        after_execute, session.after_execute = session.after_execute[1], (None, None)
        if after_execute is not None:
            after_execute(result)
        session.expire_stale()


def _before_sql(connection: Any, cursor: Any, sql: str, *rest: Any) -> None:
    """Begin the write transaction for hand-written SQL, whose changes are not tracked."""
    session = connection and connection.get_execution_options().get(_SESSION)
    if session and not session.is_writing and not (_READS.match(sql) or _READS_WITH.match(sql)):
        session.begin_writing()
