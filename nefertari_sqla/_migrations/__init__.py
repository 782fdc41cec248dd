"""`nefertari migrate` on SQL: runs the project's scripts, then writes and runs the next one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic.operations import Operations
from alembic.runtime.migration import MigrationContext
from pyramid.exceptions import ConfigurationError

from nefertari.backend._store import TRIGGERS
from nefertari.query._search_text import semantic_fields
from nefertari_sqla import _embeddings, _setup
from nefertari_sqla._catalog import catalog
from nefertari_sqla._database import Database
from nefertari_sqla._errors import first_line, root_cause
from nefertari_sqla._link_changes import LinkChanges
from nefertari_sqla._manifest import read_value
from nefertari_sqla._migrations._checks import MigrationRefused
from nefertari_sqla._migrations._plan import MigrationPlan
from nefertari_sqla._migrations._postgres import PostgresOperations
from nefertari_sqla._migrations._reindexing import ReindexTracker
from nefertari_sqla._migrations._scripts import Scripts
from nefertari_sqla._migrations._sqlite import SQLiteOperations
from nefertari_sqla._triggers import Triggers

#: Not Alembic's usual one, which may belong to the user's own scripts.
_VERSION_TABLE = "nefertari_migrations"


def migrate(
    app: Any,
    folder: Path,
    allow_data_loss: bool,
    dry_run: bool,
    announce: Callable[[str], None] | None,
) -> list[str]:
    with _migration(app, folder, allow_data_loss) as migration:
        migration.apply_pending_scripts()
        _setup.check_unmanaged(migration.connection)
        plan = migration.plan()
        script = migration.scripts.compose(plan) if plan.operations else None
        migration.lines += plan.lines
        if script:
            migration.run("The change", script.upgrade, plan.renames)
            migration.lines.append(f"Write {script.path}")
        migration.finish()
        migration.install_triggers(TRIGGERS(app.settings))
        if catalog.has_unmanaged and announce:
            migration.announce(announce)
        if not dry_run:
            with migration.scripts.adding(script):
                migration.commit()
        return migration.lines + plan.notices + plan.renames


def draft(app: Any, folder: Path) -> list[str]:
    # Nothing is committed, so nothing can be lost.
    with _migration(app, folder, allow_data_loss=True) as migration:
        migration.apply_pending_scripts()
        plan = migration.plan()
        script = migration.scripts.compose(plan)
        with migration.scripts.adding(script):
            return [*plan.lines, f"Write {script.path}", *plan.renames]


def remove_triggers(app: Any, folder: Path, dry_run: bool) -> list[str]:
    with _migration(app, folder, allow_data_loss=False) as migration:
        with _as_configuration_error("The change"):
            lines = migration.triggers.remove()
            if not dry_run:
                migration.connection.commit()
        return lines


@contextmanager
def _migration(app: Any, folder: Path, allow_data_loss: bool) -> Iterator["_Migration"]:
    """Open a migration, whose transaction is rolled back unless it is committed."""
    app.catalog.configure()
    database: Database = app.unprepared_store.database
    scripts = Scripts(folder)
    with _setup.schema_lock(database), database.engine.connect() as connection:
        try:
            _setup.check_format(connection)
            yield _Migration(database, connection, scripts, allow_data_loss)
        finally:
            connection.rollback()
            connection.invalidate()  # its settings must not reach the pool


class _Migration:
    """One run of `migrate`, in one transaction."""

    def __init__(
        self, database: Database, connection: sa.Connection, scripts: Scripts, allow_data_loss: bool
    ) -> None:
        self._database = database
        self.connection = connection
        self.scripts = scripts
        self.lines: list[str] = []
        self._reindexing = ReindexTracker(database, connection)
        self._context = MigrationContext.configure(
            connection, opts={"version_table": _VERSION_TABLE}
        )
        impl = SQLiteOperations if database.sqlite else PostgresOperations
        self._impl = impl(connection, self._reindexing, allow_data_loss)
        self._context.impl = self._impl
        self._impl.begin()
        self.triggers = Triggers(database, connection)
        self._triggers_before = self.triggers.dialect.installed()

    def apply_pending_scripts(self) -> None:
        """Make the missing tables, and run the scripts that this database has yet to see."""
        missing = _setup.missing_tables(self.connection)
        is_empty = all(table in missing for table in catalog.metadata.tables.values())
        # A foreign key to any other column may have to wait for a script to add that column.
        early = [t for t in missing if all(key.column.primary_key for key in t.foreign_keys)]
        self._create(missing if is_empty else early)
        revision = self._context.get_current_revision()
        if revision is None:
            first_tables = read_value(self.connection, _setup.FIRST_TABLES_KEY)
            revision = self.scripts.head if is_empty else self.scripts.leading_to(first_tables)
        for script in self.scripts.after(revision):
            name = Path(script.path).name
            self.run(name, lambda script=script: script.module.upgrade())  # type: ignore[misc]
            self.lines.append(f"Apply {name}")

    def plan(self) -> MigrationPlan:
        return MigrationPlan(self._impl)

    def _create(self, tables: list[sa.Table]) -> None:
        _setup.create_tables(self.connection, tables)
        self._impl.new_tables.update(table.name for table in tables)
        # In a database that is not ours alone, our own tables are news too.
        named = [t for t in tables if t.metadata is catalog.metadata or catalog.has_unmanaged]
        self.lines += [f"Create table {table.name}" for table in named]

    def run(self, name: str, upgrade: Callable[[], None], hints: Sequence[str] = ()) -> None:
        with (
            _as_configuration_error(name, hints),
            Operations.context(self._context),
            self._reindexing.watching(),
        ):
            if self._database.sqlite:  # which refuses to drop a column that a trigger names
                self.triggers.suspend()
            try:
                upgrade()
            finally:  # a later failure may only follow from a skipped change
                if self._impl.refusals:
                    raise MigrationRefused(". ".join(self._impl.refusals))

    def finish(self) -> None:
        with _as_configuration_error("The change"):
            self._create(_setup.missing_tables(self.connection))
            if any(map(semantic_fields, catalog.schemas.values())):
                self.lines += _embeddings.create_table(self.connection)
            self._impl.finish()
            for problem in LinkChanges(self.connection, self._impl.manifest).overfull():
                raise MigrationRefused(
                    f"{problem}. Remove the extra links, or choose among them in a script (--draft)"
                )
            self._reindexing.finish()
            self._impl.manifest.save()

    def install_triggers(self, are_wanted: bool) -> None:
        """Those that are there are kept up to date, since only `--remove-triggers` removes them."""
        if are_wanted or self._triggers_before:
            with _as_configuration_error("Adding the triggers"):
                self.lines += self.triggers.install(self._triggers_before)
        if self._triggers_before and not are_wanted:
            self.lines.append(
                f"Kept the triggers, though {TRIGGERS.name} is off: --remove-triggers removes them"
            )

    def announce(self, say: Callable[[str], None]) -> None:
        """Say the steps now, while the database's other programs can see none of them."""
        if (
            self._database.sqlite
            and self.connection.scalar(sa.text("PRAGMA journal_mode")) != "wal"
        ):
            self.lines.append("Switch the file to write-ahead logging (WAL), when the app starts")
        if self.lines:
            say("This is what will be done:")
        while self.lines:
            say(f"  {self.lines.pop(0)}")

    def commit(self) -> None:
        with _as_configuration_error("The change"):
            if self.scripts.head is not None:
                self._context.stamp(self.scripts.directory, self.scripts.head)
            if not self._database.holds(_setup.TABLES_LOCK):
                raise MigrationRefused("the lock on the tables was lost. Run the command again")
            self.connection.commit()


@contextmanager
def _as_configuration_error(name: str, hints: Sequence[str] = ()) -> Iterator[None]:
    try:
        yield
    except MigrationRefused as refusal:
        raise ConfigurationError(
            ". ".join([f"{name} was not applied: {refusal}", *hints])
        ) from None
    except Exception as error:  # a script is the user's code
        cause = root_cause(error)
        raise ConfigurationError(
            f"{name} failed, and nothing was changed: {type(cause).__name__}: {first_line(cause)}"
        ) from error
