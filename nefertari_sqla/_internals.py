"""Every private name of SQLAlchemy and zope.sqlalchemy that this engine uses.

If one were renamed unnoticed, writes could miss the outbox. So each is read without a fallback,
and importing the engine fails unless all of them behave as expected.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy import orm
from sqlalchemy.dialects import sqlite
from zope.sqlalchemy.datamanager import SessionDataManager

# SQLAlchemy 2.1 keeps ordered values with the others.
_HAS_ORDERED_VALUES = sa.__version__.startswith("2.0.")


def has_inline_values(statement: Any) -> bool:
    """Whether an INSERT or UPDATE writes anything other than its parameters."""
    is_ordered = _HAS_ORDERED_VALUES and statement.is_update and statement._ordered_values
    return bool(statement._values or statement._multi_values or is_ordered)


def may_touch_any_row(insert: Any) -> bool:
    """Whether an INSERT takes rows from a query, or may update or replace existing ones."""
    has_conflict_clause = insert._post_values_clause is not None or insert._prefixes
    return bool(insert.select is not None or has_conflict_clause)


def unconnected_entry(pool: sa.Pool) -> Any:
    """A pool's entry, which connects at its first `get_connection()`."""
    return sa.pool.base._ConnectionRecord(pool, connect=False)


def has_returning(insert: Any) -> bool:
    return bool(insert._returning)


def returns_defaults(insert: Any) -> bool:
    return bool(insert._return_defaults)


def locks_rows(statement: Any) -> bool:
    """Whether it is a SELECT ... FOR UPDATE."""
    return isinstance(statement, sa.GenerativeSelect) and statement._for_update_arg is not None


def needs_all_columns(query: Any) -> bool:
    """Whether selecting fewer columns would change an ORM query's rows."""
    return bool(query._statement is not None or query._distinct)


def is_from_statement(query: Any) -> bool:
    return query._statement is not None


def offset_of(query: Any) -> int:
    clause = query._offset_clause
    return int(clause.value) if isinstance(clause, sa.BindParameter) and clause.value else 0


def set_type(column: Any, type_: Any) -> None:
    column._set_type(type_)


def is_clean(session: Any) -> bool:
    """Whether a flush would have nothing to do. The public `dirty` builds a set."""
    return bool(session._is_clean())


def begin_without_connection(session: Any) -> None:
    session._autobegin_t()


@contextmanager
def pretend_flushing(session: Any) -> Iterator[None]:
    """Keep the session from flushing when a savepoint begins or ends."""
    was_flushing, session._flushing = session._flushing, True
    try:
        yield
    finally:
        session._flushing = was_flushing


def mark_inserted(transaction: Any, state: Any) -> None:
    """Have a rollback make the object transient again, as after a flush."""
    transaction._new[state] = True


def is_loadable(attribute: Any) -> bool:
    """Whether the ORM fills this mapped attribute from the database."""
    return bool(attribute.impl.supports_population)


class DataManagerBase(SessionDataManager):  # type: ignore[misc]
    """zope.sqlalchemy's data manager, with a hook for the end of the transaction."""

    def release(self) -> None:
        """Give up the session's resources."""

    def finish(self, final_state: str) -> None:
        try:
            self.release()
        finally:
            super()._finish(final_state)

    _finish = finish

    @property
    def savepoint(self) -> Any:
        return self._savepoint  # the base class takes SQLite to have no savepoints


def _session_probe() -> bool:
    with orm.Session() as session, pretend_flushing(session):
        begin_without_connection(session)
        transaction: Any = session.get_transaction()
        return is_clean(session) and not transaction._new


def _probes() -> dict[str, Callable[[], Any]]:
    """By the names that it relies on: a check that passes if they work."""
    table = sa.table("t", sa.column("a"))
    insert, query = sqlite.insert(table), orm.Query[Any](table)
    return {
        "_values": lambda: has_inline_values(insert.values(a=1)) and not has_inline_values(insert),
        "_multi_values": lambda: has_inline_values(insert.values([{"a": 1}, {"a": 2}])),
        "_ordered_values": lambda: has_inline_values(table.update().ordered_values(("a", 1))),
        "_post_values_clause": lambda: may_touch_any_row(insert.on_conflict_do_nothing()),
        "_prefixes": lambda: may_touch_any_row(insert.prefix_with("OR REPLACE")),
        "_returning": lambda: has_returning(insert.returning(table.c.a)),
        "_return_defaults": lambda: returns_defaults(insert.return_defaults()),
        "_for_update_arg": lambda: locks_rows(table.select().with_for_update()),
        "_statement": lambda: needs_all_columns(query.from_statement(sa.text("SELECT 1"))),
        "_distinct": lambda: needs_all_columns(query.distinct()),
        "_offset_clause": lambda: offset_of(query.offset(2)) == 2,
        "_ConnectionRecord": lambda: sa.pool.base._ConnectionRecord.get_connection,
        "_do_get or _do_return_conn": lambda: (sa.Pool._do_get, sa.Pool._do_return_conn),
        "_set_type": lambda: sa.Column._set_type,
        "_is_clean, _autobegin_t, _flushing or _new": _session_probe,
        "_finish": lambda: SessionDataManager._finish,
        "_savepoint": lambda: SessionDataManager._savepoint,
    }


def check_internals() -> None:
    """Raise ImportError if an installed library lacks one of these names, or has changed it."""
    for name, probe in _probes().items():
        try:
            works = probe()
        except AttributeError:
            works = False
        if not works:
            raise ImportError(
                f"nefertari_sqla relies on {name}, which SQLAlchemy {sa.__version__} or "
                "zope.sqlalchemy has changed: install the versions that Nefertari requires"
            )


check_internals()
