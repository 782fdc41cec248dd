"""`search.triggers`: triggers that add outbox entries for the writes of any program.

`nefertari migrate` installs them, and records for which models. An app with those models puts back
any that another program's migration has dropped.
"""

import logging
import time

import sqlalchemy as sa
from pyramid.httpexceptions import HTTPException

from nefertari_sqla._catalog import catalog
from nefertari_sqla._database import Database
from nefertari_sqla._errors import first_line, root_cause
from nefertari_sqla._manifest import read_value, write_value
from nefertari_sqla._names import has_table
from nefertari_sqla._setup import TABLES_LOCK
from nefertari_sqla._triggers import _postgres
from nefertari_sqla._triggers._dialect import Installed, Unwatchable, digest
from nefertari_sqla._triggers._sources import watched_tables
from nefertari_sqla._triggers._sqlite import SQLiteTriggers

log = logging.getLogger("nefertari.search")

_NOTE = "nefertari.triggers"
#: Raise it when the definitions change, or old and new processes undo each other's triggers.
_FORMAT = 1
#: Seconds between attempts to put triggers back, which may wait for a lock on the user's table.
_RETRY_INTERVAL = 30.0
_MOST_NAMED = 5


class Triggers:
    """Our triggers as one connection sees them. The caller commits."""

    def __init__(self, database: Database, connection: sa.Connection) -> None:
        self._connection = connection
        self.dialect = (SQLiteTriggers if database.sqlite else _postgres.PostgresTriggers)(
            database, connection
        )
        self._watched = watched_tables()
        sources = (str(source) for watched in self._watched for source in watched.sources)
        self._models = f"{_FORMAT} {digest(sources)}"

    @property
    def are_for_these_models(self) -> bool:
        return read_value(self._connection, _NOTE) == self._models

    def _wanted(self) -> tuple[dict[Installed, list[str]], list[str]]:
        """The definitions, and the names of the views, which have none."""
        wanted, views = {}, []
        for watched in self._watched:
            wanted.update(found := self.dialect.definitions(watched))
            views += [] if found else [watched.table.name]
        return wanted, views

    def lacking(self) -> list[str]:
        """The tables that lack a trigger. Raises Unwatchable."""
        return _tables(self._wanted()[0].keys() - self.dialect.installed())

    def install(self, before: set[Installed] | None = None) -> list[str]:
        """Make them suit the models. Returns a line for each table that differs from `before`."""
        installed, (wanted, views) = self.dialect.installed(), self._wanted()
        self._drop(installed - wanted.keys())
        for item, statements in wanted.items():
            for statement in () if item in installed else statements:
                self.dialect.run(statement)
        if not self.are_for_these_models:
            write_value(self._connection, _NOTE, self._models)
        before = installed if before is None else before
        old, new = _tables(before), _tables(set(wanted))
        return [
            f"{'Add' if table not in old else 'Update' if table in new else 'Remove'} the triggers "
            f"that tell search of changes to {table}"
            for table in _tables(before ^ wanted.keys())
        ] + [f"{view} cannot have triggers, so search follows it only slowly" for view in views]

    def suspend(self) -> None:
        """Drop them for the rest of a transaction that ends with `install`."""
        self._drop(self.dialect.installed())

    def remove(self) -> list[str]:
        tables = _tables(self.dialect.installed())
        self.suspend()
        if has_table(self._connection, "nefertari_notes"):
            write_value(self._connection, _NOTE, "")
        return [f"Remove the triggers that tell search of changes to {table}" for table in tables]

    def _drop(self, items: set[Installed]) -> None:
        for item in sorted(items):  # a function goes before its triggers, and takes them along
            self.dialect.drop(item)


def _tables(items: set[Installed]) -> list[str]:
    return sorted({item.table for item in items if item.table})


class TriggerWatch:
    """Notices, for a running app, that triggers are missing."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._whole_at: tuple[str, int] | None = None
        self._reported: str | None = None
        self._retry_at = 0.0

    def history(self) -> str:
        """As `Store.history`. Writes may have gone unseen while a trigger or column was changed."""
        history = self._database.history()
        return history if self._database.sqlite else f"{history}-{_postgres.state(self._database)}"

    def check(self, restore: bool) -> str | None:
        """As `Store.check_triggers`."""
        if (state := (self.history(), catalog.revision)) == self._whole_at:
            return None
        with self._database.engine.connect() as connection:
            problem = self._problem(Triggers(self._database, connection), connection, restore)
        self._whole_at = None if problem else state
        if restore and problem != self._reported:
            self._reported = problem
            if problem:
                log.warning("Search misses other programs' writes: %s", problem)
        return problem

    def _problem(self, triggers: Triggers, connection: sa.Connection, restore: bool) -> str | None:
        try:
            lacking = triggers.lacking()
        except Unwatchable as cause:
            return f"{cause}. Change the model, and run nefertari migrate"
        if not lacking:
            disabled = triggers.dialect.disabled()
            return f"the triggers on {_listed(disabled)} are disabled" if disabled else None
        if restore and time.monotonic() >= self._retry_at and self._restore(triggers, connection):
            log.warning("The triggers on %s were missing, and were put back", _listed(lacking))
            return None
        return f"the triggers on {_listed(lacking)} are missing. Run nefertari migrate"

    def _restore(self, triggers: Triggers, connection: sa.Connection) -> bool:
        with self._database.mutex(TABLES_LOCK, 0) as taken:
            if not taken or not triggers.are_for_these_models:
                return False
            try:
                triggers.dialect.begin()
                triggers.install()
                connection.commit()
            except (Unwatchable, HTTPException, sa.exc.DBAPIError) as error:
                connection.rollback()
                self._retry_at = time.monotonic() + _RETRY_INTERVAL
                log.info("Cannot put the triggers back: %s", first_line(root_cause(error)))
                return False
        return True


def _listed(tables: list[str]) -> str:
    more = len(tables) - _MOST_NAMED
    return ", ".join(tables[:_MOST_NAMED]) + (f" and {more} more tables" if more > 0 else "")
