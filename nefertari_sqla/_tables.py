"""Nefertari's own tables, and the look-ups between fields, columns and tables."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sqlalchemy as sa

from nefertari.fields import Field, Relationship
from nefertari.schema import Schema

_INFO = "nefertari"

#: Nefertari's own tables.
own_metadata = sa.MetaData()
sa.Table(
    "nefertari_outbox",
    own_metadata,
    sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
    sa.Column("model", sa.Text, nullable=False),
    sa.Column("row_key", sa.Text, nullable=False),
    sa.Column("created", sa.Float, nullable=False),
    sa.Index("ix_nefertari_outbox_model", "model", "id"),
    sqlite_autoincrement=True,
)
sa.Table(
    "nefertari_notes",
    own_metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("value", sa.Text, nullable=False),
    sa.Column("expires", sa.Float, index=True),
)


@dataclass(eq=False)
class KeyColumn:
    """A column that holds keys of a model: a foreign key, or one side of a junction table."""

    column: sa.Column[Any]
    #: The field whose values it holds: the target's key, unless `ref_column` says otherwise.
    target_field: Field
    #: The field of the table's own model that a client sets it through.
    name: str | None = None
    #: Whether the target's record lists the rows that point at it.
    has_inverse: bool = False
    #: Whether at most one row may point at each target.
    is_exclusive: bool = False

    @property
    def target(self) -> Schema:
        return self.target_field.schema


@dataclass(eq=False)
class TableInfo:
    """What the catalog records on a table: its model and its key columns."""

    table: sa.Table
    #: None for a junction table.
    schema: Schema | None = None
    key_columns: dict[str, KeyColumn] = field(default_factory=dict)
    #: False for a table of another program's, which is neither created nor migrated.
    is_managed: bool = True
    #: Whether it is a junction whose rows hold more than links, so that they are only read.
    is_read_only: bool = False


class LinkColumns(NamedTuple):
    """The two columns, in one table, that store a relationship's (owner, member) pairs."""

    owner: sa.Column[Any]
    member: sa.Column[Any]
    #: Whether both columns hold primary keys, and no join condition of the user's applies.
    is_plain: bool


def info_of(table: Any) -> TableInfo | None:
    return getattr(table, "info", {}).get(_INFO)


def ensure_info(table: sa.Table) -> TableInfo:
    info: TableInfo = table.info.setdefault(_INFO, TableInfo(table))
    return info


def is_managed(table: Any) -> bool:
    info = info_of(table)
    return info is None or info.is_managed


def table_of(schema: Schema) -> sa.Table:
    table: sa.Table = schema.model.__table__
    return table


def column_of(field: Field) -> sa.Column[Any]:
    column: sa.Column[Any] = field.schema.model.__mapper__.columns[field.name]
    return column


def link_of(field: Relationship) -> LinkColumns:
    catalog: Any = field.schema.catalog
    link: LinkColumns = catalog.links[field]
    return link


def field_of(column: sa.Column[Any]) -> Field | None:
    """None for a column that only a relationship needs."""
    info = info_of(column.table)
    fields = info.schema.columns.values() if info and info.schema else ()
    return next((field for field in fields if column_of(field) is column), None)
