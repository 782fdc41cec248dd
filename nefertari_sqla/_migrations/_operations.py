"""`op.fill_column`, which gives a value to the rows that have none."""

import json
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from alembic.autogenerate import renderers
from alembic.operations import MigrateOperation, Operations

from nefertari.fields import Field, Kind
from nefertari_sqla._catalog import catalog
from nefertari_sqla._columns import column_type
from nefertari_sqla._differences import StoredTable
from nefertari_sqla._migrations._conversion import field_for
from nefertari_sqla._tables import field_of


@Operations.register_operation("fill_column")
@dataclass
class FillColumnOp(MigrateOperation):
    table_name: str
    column_name: str
    value: Any = None
    schema: str | None = None

    @classmethod
    def fill_column(
        cls,
        operations: Any,
        table_name: str,
        column_name: str,
        value: Any = None,
        schema: Any = None,
    ) -> None:
        """Replace nulls with `value`, in its JSON form, or else with the field's default."""
        operations.invoke(cls(table_name, column_name, value, schema))

    @classmethod
    def of(cls, column: sa.Column[Any]) -> list["FillColumnOp"]:
        """What gives existing rows the value that a new row would get, if there is one."""
        field = field_of(column)
        if field is None:
            return []
        if not (field.has_default or (field.required and field.empty() is not None)):
            return []
        value = None
        if not callable(field.options.get("default")) and field.kind is not Kind.PICKLE:
            as_json = field.to_json(field.parse(field.default()), True)
            value = json.loads(json.dumps(as_json, default=str))
        return [cls(column.table.name, column.name, value, column.table.schema)]


@renderers.dispatch_for(FillColumnOp)
def _render(context: Any, fill: FillColumnOp) -> str:
    arguments = [repr(str(fill.table_name)), repr(str(fill.column_name))]
    arguments += [] if fill.value is None else [repr(fill.value)]
    arguments += [] if fill.schema is None else [f"schema={str(fill.schema)!r}"]
    return f"op.fill_column({', '.join(arguments)})"


@Operations.implementation_for(FillColumnOp)
def _fill(operations: Any, fill: FillColumnOp) -> None:
    impl, name = operations.impl, fill.column_name
    stored = impl.stored(fill.table_name, fill.schema)
    was_added = impl.added.get((fill.table_name, name))
    if stored is None or was_added is False:
        return
    declared = _model_field(stored, fill)
    field = declared or field_for(stored.column(name)["type"])
    if field is None or (fill.value is None and declared is None):
        return  # the field, and its default, have gone since the script was written
    keys: list[Any] = [sa.column(key) for key in stored.key]
    table = sa.table(
        fill.table_name, *keys, sa.column(name, column_type(field)), schema=fill.schema
    )
    is_null = table.c[name].is_(None)
    connection = impl.connection
    if connection.scalar(sa.select(1).where(is_null).limit(1)) is None:
        return
    # A new field gets a new index anyway.
    with impl.reindexing.watching(not was_added):
        if fill.value is not None:
            connection.execute(
                table.update().where(is_null).values({name: field.parse(fill.value)})
            )
            return
        rows = connection.scalars(sa.select(keys[0]).where(is_null)).all()
        connection.execute(
            table.update().where(keys[0] == sa.bindparam("_row")),
            [{"_row": row, name: field.parse(field.default())} for row in rows],
        )


def _model_field(stored: StoredTable, fill: FillColumnOp) -> Field | None:
    """The model's field, unless a later script gives its column another kind of type."""
    for table in catalog.metadata.tables.values():
        for column in table.c if table.name == fill.table_name else ():
            if column.name == fill.column_name and stored.has_kind_of(column, column.name):
                return field_of(column)
    return None
