"""Turns the differences between tables and models into Alembic operations."""

from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from alembic.operations import ops
from pyramid.exceptions import ConfigurationError
from sqlalchemy.schema import conv

from nefertari_sqla._catalog import catalog
from nefertari_sqla._differences import (
    DifferenceKind,
    StoredTable,
    TableDifference,
)
from nefertari_sqla._migrations._operations import FillColumnOp
from nefertari_sqla._names import constraint_name, has_table
from nefertari_sqla._type_limits import declared_type

_DROPS = {
    DifferenceKind.DROP_REFERENCE: ("foreignkey", "foreign key"),
    DifferenceKind.DROP_UNIQUE: ("unique", "unique constraint"),
}
_ONLY_WITH_FLAG = {
    DifferenceKind.LEFT_OVER: "Kept {}, which has no field: --allow-data-loss drops it",
    DifferenceKind.NARROW: "Kept {} wider than its field: --allow-data-loss narrows it",
}
#: Foreign keys go first and come last, since they tie tables to one another.
_RANKS = {DifferenceKind.DROP_REFERENCE: -1, DifferenceKind.ADD_REFERENCE: 1}


class MigrationPlan:
    """The operations of the next script, with a line of text for each step."""

    def __init__(self, connection: sa.Connection, allow_data_loss: bool) -> None:
        self.operations: list[ops.MigrateOperation] = []
        #: What the operations do.
        self.lines: list[str] = []
        #: What is left as it is.
        self.notices: list[str] = []
        stored = {
            table: StoredTable(connection, table.name, table.schema)
            for _, table in sorted(catalog.metadata.tables.items())
            if has_table(connection, table.name, table.schema)
        }
        found = [(table, item) for table in stored for item in stored[table].differences(table)]
        retyped = {item.subject for _, item in found if item.change is DifferenceKind.TYPE}
        found += [
            (table, item)
            for table in stored
            for item in _foreign_keys_to_recreate(stored[table], table, retyped)
        ]
        for table, difference in sorted(found, key=lambda pair: _RANKS.get(pair[1].change, 0)):
            label = f"{table.name}.{', '.join(difference.columns)}"
            if difference.change in _ONLY_WITH_FLAG and not allow_data_loss:
                self.notices.append(_ONLY_WITH_FLAG[difference.change].format(label))
            else:
                self._add(table, difference, label)

    def _step(self, line: str, *operations: Any) -> None:
        self.lines.append(line)
        self.operations += operations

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
            column = sa.Column(name, declared_type(subject), server_default=_default(subject))
            addition = ops.AddColumnOp(table.name, column, schema=table.schema)
            required = [] if subject.nullable else [alter(modify_nullable=False)]
            self._step(f"Add column {label}", addition, *FillColumnOp.of(subject), *required)
        elif change in (DifferenceKind.TYPE, DifferenceKind.NARROW):
            type_ = declared_type(subject)
            self._step(f"Change the type of {label}", alter(modify_type=type_))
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


def _default(column: sa.Column[Any]) -> Any:
    return getattr(column.server_default, "arg", None)
