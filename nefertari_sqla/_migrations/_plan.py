"""Turns the differences between tables and models into Alembic operations."""

from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from alembic.operations import ops
from pyramid.exceptions import ConfigurationError
from sqlalchemy.schema import conv

from nefertari.fields import Field, Relationship, Storage
from nefertari_sqla._catalog import catalog
from nefertari_sqla._columns import CodecType
from nefertari_sqla._differences import (
    DifferenceKind,
    StoredTable,
    TableDifference,
)
from nefertari_sqla._link_changes import LinkChanges, LinkMove
from nefertari_sqla._migrations._checks import CheckedOperations
from nefertari_sqla._migrations._conversion import script_type
from nefertari_sqla._migrations._link_operations import ClearLinksOp, CopyLinksOp
from nefertari_sqla._migrations._operations import FillColumnOp
from nefertari_sqla._names import constraint_name
from nefertari_sqla._renames import renamed_columns, renamed_relationships, renamed_tables
from nefertari_sqla._tables import link_of
from nefertari_sqla._type_limits import declared_type

_DROPS = {
    DifferenceKind.DROP_REFERENCE: ("foreignkey", "foreign key"),
    DifferenceKind.DROP_UNIQUE: ("unique", "unique constraint"),
}
_ONLY_WITH_FLAG = {
    DifferenceKind.LEFT_OVER: "Kept {}, which has no field: --allow-data-loss drops it",
    DifferenceKind.NARROW: "Kept {} wider than its field: --allow-data-loss narrows it",
}
#: Foreign keys go first and come last, since they tie tables to one another. Links are copied
#: once their new columns exist, and before these are required.
_RANKS = {
    DifferenceKind.DROP_REFERENCE: -2,
    DifferenceKind.RETARGET: -1,
    DifferenceKind.REQUIRE: 2,
    DifferenceKind.ADD_REFERENCE: 3,
}
_COPY_RANK = 1


class MigrationPlan:
    """The operations of the next script, with a line of text for each step."""

    def __init__(self, checks: CheckedOperations) -> None:
        self.operations: list[ops.MigrateOperation] = []
        #: What the operations do.
        self.lines: list[str] = []
        links = LinkChanges(checks.connection, checks.manifest, checks.new_tables)
        moves = links.moves()
        #: What is left as it is.
        self.notices: list[str] = []
        #: What looks renamed, and how to keep its data.
        self.renames = [
            *renamed_tables(checks.connection, links),
            *renamed_relationships(links, moves),
        ]
        self._moved_to = {column for move in moves for column in move.link.columns}
        vacated = {(move.source.table, name) for move in moves for name in move.source[1:]}
        found = [
            (table, difference)
            for table, difference in self._differences(checks)
            if not (_is_of_removed_column(difference) and (table.name, *difference[1]) in vacated)
        ]
        found.sort(key=lambda pair: _RANKS.get(pair[1].change, 0))
        for table, difference in found:
            if _RANKS.get(difference.change, 0) > _COPY_RANK:
                self._move_links(moves, links)
            label = f"{table.name}.{', '.join(difference.columns)}"
            if difference.change in _ONLY_WITH_FLAG and not checks.allow_data_loss:
                self.notices.append(_ONLY_WITH_FLAG[difference.change].format(label))
            else:
                self._add(table, difference, label)
        self._move_links(moves, links)

    def _differences(self, checks: CheckedOperations) -> list[tuple[sa.Table, TableDifference]]:
        stored = {
            table: existing
            for _, table in sorted(catalog.managed_tables.items())
            if (existing := checks.stored(table.name, table.schema))
        }
        found = {table: stored[table].differences(table) for table in stored}
        changes = [item for items in found.values() for item in items]
        retyped = {item.subject for item in changes if item.change is DifferenceKind.TYPE}
        for table, items in found.items():
            unmoved = [item for item in items if item.subject not in self._moved_to]
            self.renames += renamed_columns(stored[table], unmoved)
            again = _foreign_keys_to_recreate(stored[table], table, retyped)
            items += [item for item in again if item not in items]
            items += [
                item._replace(change=DifferenceKind.REQUIRE)
                for item in items
                if item.change is DifferenceKind.ADD
                and item.subject in self._moved_to
                and not item.subject.nullable
            ]
        return [(table, item) for table, items in found.items() for item in items]

    def _step(self, line: str, *operations: Any) -> None:
        self.lines.append(line)
        self.operations += operations

    def _move_links(self, moves: list[LinkMove], links: LinkChanges) -> None:
        """Plan the moves, and empty their list."""
        drops = {}
        while moves:
            link, source, has_other_target = moves.pop(0)
            stored, declared = links.stored(source.table), catalog.metadata.tables.get(source.table)
            assert stored is not None
            columns = [name for name in source[1:] if stored.key != (stored.fold(name),)]
            is_declared = declared is not None and columns[-1] in declared.c
            target = link.place
            if not has_other_target:
                line = f"Copy the links of {link.name} to {target.table}"
                self._step(line, *_junction_of(link.field), CopyLinksOp(source, target))
            elif not is_declared:
                line = f"Remove the links of {link.name} to its old target"
                self._step(line, ClearLinksOp(source.table, columns[-1]))
            else:
                self.notices.append(
                    f"{link.name} starts empty: {source.table}.{columns[-1]} keeps its old links"
                )
            # A place that stayed would go stale, and be taken for current by a later change.
            if len(columns) == 1 and not is_declared:
                drop: Any = ops.DropColumnOp(source.table, columns[0])
                drops[f"Drop column {source.table}.{columns[0]}"] = drop
            elif len(stored.columns) == len(columns) and declared is None:
                drops[f"Drop table {source.table}"] = ops.DropTableOp(source.table)
        for line, drop in drops.items():
            self._step(line, drop)

    def _add(self, table: sa.Table, difference: TableDifference, label: str) -> None:
        change, (name, *_), subject = difference

        def alter(**changes: Any) -> ops.AlterColumnOp:
            return ops.AlterColumnOp(table.name, name, schema=table.schema, **changes)

        if change is DifferenceKind.KEY:
            raise ConfigurationError(
                f"{label} is not the table's primary key, and a key is not changed automatically: "
                "give the model a new __tablename__, and copy the rows in a script (--draft)"
            )
        if change is DifferenceKind.ADD:
            column = sa.Column(name, _type_of(subject), server_default=_default(subject))
            addition = ops.AddColumnOp(table.name, column, schema=table.schema)
            is_filled = subject.nullable or subject in self._moved_to
            required = [] if is_filled else [alter(modify_nullable=False)]
            self._step(f"Add column {label}", addition, *FillColumnOp.of(subject), *required)
        elif change in (DifferenceKind.TYPE, DifferenceKind.NARROW):
            self._step(f"Change the type of {label}", alter(modify_type=_type_of(subject)))
        elif change is DifferenceKind.RETARGET:
            line = f"Remove the links of {label} to its old target"
            self._step(line, ClearLinksOp(table.name, name))
        elif change is DifferenceKind.REQUIRE:
            self._step(f"Require {label}", *FillColumnOp.of(subject), alter(modify_nullable=False))
        elif change is DifferenceKind.RELAX:
            self._step(f"Allow null in {label}", alter(modify_nullable=True))
        elif change is DifferenceKind.SERVER_DEFAULT:
            default = sa.DefaultClause(_default(subject))
            self._step(f"Set the server default of {label}", alter(modify_server_default=default))
        elif change is DifferenceKind.LEFT_OVER:
            self._step(
                f"Drop column {label}", ops.DropColumnOp(table.name, name, schema=table.schema)
            )
        elif change is DifferenceKind.DROP_INDEX:
            drop = ops.DropIndexOp(conv(subject), table.name, schema=table.schema)
            self._step(f"Drop the index on {label}", drop)
        elif change in _DROPS:
            kind, words = _DROPS[change]
            removal = ops.DropConstraintOp(conv(subject), table.name, kind, schema=table.schema)
            self._step(f"Drop the {words} on {label}", removal)
        else:
            self._add_constraint(table, difference, label)

    def _add_constraint(self, table: sa.Table, difference: TableDifference, label: str) -> None:
        change, columns, rule = difference
        is_reference = change is DifferenceKind.ADD_REFERENCE
        operation: Any
        if isinstance(rule, sa.Index):
            operation = ops.CreateIndexOp.from_index(rule)
        else:
            operation = ops.AddConstraintOp.from_constraint(rule)
            default = constraint_name(table.name, columns, "fkey" if is_reference else "key")
            operation.constraint_name = rule.name or conv(default)
        if change is DifferenceKind.ADD_UNIQUE:
            self._step(f"Make {label} unique", operation)
        else:
            self._step(
                f"Add {'a foreign key' if is_reference else 'an index'} on {label}", operation
            )


def _foreign_keys_to_recreate(
    stored: StoredTable, table: sa.Table, retyped: set[Any]
) -> Iterator[TableDifference]:
    """Foreign keys to drop and add again, because one of their ends changes type."""
    for key in sorted(table.foreign_key_constraints, key=lambda key: list(key.column_keys)):
        columns = tuple(column.name for column in key.columns)
        existing = stored.reference(columns, key.referred_table.name)
        if existing and any(retyped & {end.parent, end.column} for end in key.elements):
            yield TableDifference(DifferenceKind.DROP_REFERENCE, columns, stored.name_of(existing))
            yield TableDifference(DifferenceKind.ADD_REFERENCE, columns, key)


def _is_of_removed_column(difference: TableDifference) -> bool:
    is_relaxed = difference.change is DifferenceKind.RELAX and difference.subject is None
    return is_relaxed or difference.change is DifferenceKind.LEFT_OVER


def _junction_of(field: Field) -> list[Any]:
    """What creates its junction table, for a database whose models have lost that table again."""
    if not isinstance(field, Relationship) or field.storage is not Storage.JUNCTION:
        return []
    table = link_of(field).owner.table
    columns = [
        sa.Column(
            column.name,
            _type_of(column),
            *(
                sa.ForeignKey(key.target_fullname, ondelete=key.ondelete, onupdate=key.onupdate)
                for key in column.foreign_keys
            ),
            primary_key=column.primary_key,
            autoincrement=False,
        )
        for column in table.c
    ]
    indexes = map(ops.CreateIndexOp.from_index, table.indexes)
    return [ops.CreateTableOp.from_table(sa.Table(table.name, sa.MetaData(), *columns)), *indexes]


def _type_of(column: sa.Column[Any]) -> Any:
    if isinstance(column.type, CodecType):
        return script_type(column.type.field, declared_type(column))
    return column.type


def _default(column: sa.Column[Any]) -> Any:
    return getattr(column.server_default, "arg", None)
