"""`op.copy_links` and `op.clear_links`, for a relationship that changes its kind or its target."""

from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from alembic.autogenerate import renderers
from alembic.operations import MigrateOperation, Operations

from nefertari_sqla._link_changes import count_crowded, pairs_in
from nefertari_sqla._manifest import LinkPlace
from nefertari_sqla._migrations._checks import CheckedOperations, MigrationRefused, counted_rows


@Operations.register_operation("copy_links")
@dataclass
class CopyLinksOp(MigrateOperation):
    source: LinkPlace
    target: LinkPlace

    @classmethod
    def copy_links(cls, operations: Any, source: Any, target: Any) -> None:
        """Add the links of one (table, owner column, member column) to those of another."""
        operations.invoke(cls(LinkPlace(*source), LinkPlace(*target)))


@Operations.register_operation("clear_links")
@dataclass
class ClearLinksOp(MigrateOperation):
    table_name: str
    column_name: str

    @classmethod
    def clear_links(cls, operations: Any, table_name: str, column_name: str) -> None:
        """Remove the links in a foreign key column: set it to null, or empty its junction table."""
        operations.invoke(cls(table_name, column_name))


@renderers.dispatch_for(CopyLinksOp)
def _render_copy(context: Any, copy: CopyLinksOp) -> str:
    return f"op.copy_links({tuple(copy.source)}, {tuple(copy.target)})"


@renderers.dispatch_for(ClearLinksOp)
def _render_clear(context: Any, clear: ClearLinksOp) -> str:
    return f"op.clear_links({str(clear.table_name)!r}, {str(clear.column_name)!r})"


@Operations.implementation_for(CopyLinksOp)
def _copy(operations: Any, copy: CopyLinksOp) -> None:
    impl: CheckedOperations = operations.impl
    source, target = copy.source, copy.target
    old, new = impl.stored(source.table), impl.stored(target.table)
    if old is None or not (old.column(source.owner) and old.column(source.member)):
        return
    if new is None:
        raise MigrationRefused(f"there is no table {target.table} to copy links to")
    impl.lock(source.table, None)
    if new.key == (new.fold(target.member),):
        source, target = source.reversed(), target.reversed()
    table = sa.table(target.table, sa.column(target.owner), sa.column(target.member))
    pairs, present = pairs_in(source), pairs_in(target)
    if new.key != (new.fold(target.owner),):  # a junction table
        missing = sa.except_(pairs, present)
        impl.connection.execute(table.insert().from_select(list(target[1:]), missing))
    elif count := count_crowded(impl.connection, sa.union(pairs, present)):
        raise MigrationRefused(
            f"{target.table}.{target.member} holds one link, and {counted_rows(count)} would need "
            "several. Remove the extra links, or choose among them in a script (--draft)"
        )
    else:
        links = pairs.subquery()
        update = table.update().where(table.c[target.owner] == links.c.owner)
        impl.connection.execute(update.values({target.member: links.c.member}))
    impl.manifest.forget_links(source)
    columns = [name for name in source[1:] if old.key != (old.fold(name),)]
    if len(columns) == 1:
        impl.copied.add((source.table, columns[0]))
    elif len(old.columns) == 2:
        impl.copied.add((source.table, None))


@Operations.implementation_for(ClearLinksOp)
def _clear(operations: Any, clear: ClearLinksOp) -> None:
    impl: CheckedOperations = operations.impl
    name, column = clear.table_name, clear.column_name
    stored = impl.stored(name)
    if stored is None or stored.column(column) is None:
        return
    impl.lock(name, None)
    table = sa.table(name, sa.column(column))
    is_linked = sa.column(column).is_not(None)
    if not (count := impl.count(name, None, is_linked)):
        return
    is_junction = len(stored.key) != 1  # a model's table has one key column
    problem = f"{name}.{column} gets another target, which does not have the rows that it links to"
    advice = "convert them in a script (--draft), in place of op.clear_links"
    if not is_junction and not stored.column(column)["nullable"]:
        raise MigrationRefused(f"{problem}: {advice}")
    if not impl.allow_data_loss:
        raise MigrationRefused(
            f"{problem}. To remove the links of {counted_rows(count)}, add --allow-data-loss; "
            f"or {advice}"
        )
    statement = table.delete() if is_junction else table.update().values({column: None})
    impl.connection.execute(statement.where(is_linked))
