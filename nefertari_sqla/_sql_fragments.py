"""SQL fragments that depend only on a model and a dialect, built once."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy import orm

from nefertari.fields import Field, Relationship, Storage
from nefertari.schema import Record, Schema, per_schema
from nefertari_sqla._kinds import KINDS, Convert, scalar_codec, value_codec
from nefertari_sqla._tables import column_of, link_of, table_of
from nefertari_sqla._unmanaged import read_expression


class ValueSource(NamedTuple):
    """The SQL expression for a field's values, and the rows that it is read from."""

    field: Field
    value: str
    #: The FROM clause that has them, unless they are in the model's own row.
    rows: str = ""
    #: For a relationship, the column of `rows` that has the model's key, and the join on it.
    owner: str = ""
    join: str = ""
    is_item: bool = False
    is_never_null: bool = False


class RelatedKeysQuery(NamedTuple):
    """The query that reads a relationship which is stored outside the model's own row."""

    field: Relationship
    owner: str
    head: str
    #: An ORDER BY clause, when the relationship declares one.
    order: str
    read: Convert | None


@per_schema
def fragments_of(schema: Schema, dialect: sa.Dialect) -> "SQLFragments":
    return SQLFragments(schema, dialect)


class SQLFragments:
    """One model's quoted names, SELECT clauses and row conversions."""

    def __init__(self, schema: Schema, dialect: sa.Dialect) -> None:
        self.schema = schema
        self.sqlite = dialect.name == "sqlite"
        self._dialect = dialect
        self.table = dialect.identifier_preparer.format_table(table_of(schema))
        self.key = self.column(column_of(schema.pk))
        self.write_key, self.read_key = scalar_codec(schema.pk, self.sqlite)
        self.sources: dict[str, ValueSource] = {}
        self.members: list[RelatedKeysQuery] = []
        selected = [self._add(name, field) for name, field in schema.fields.items()]
        for name, count in schema.counts.items():
            link = self.sources[count.relationship.name]
            number = f"(SELECT count(DISTINCT {link.value}) FROM {link.rows} WHERE {link.join})"
            self.sources[name] = ValueSource(count, number, is_never_null=True)
        self.select = f"SELECT {', '.join(selected)} FROM {self.table}"
        self.select_one = f"{self.select} WHERE {self.key} = {'?' if self.sqlite else '%s'}"
        self._names = tuple(schema.fields)
        codecs = ((n, f, self._reader(f)) for n, f in schema.fields.items())
        self._readers = [(name, read) for name, _, read in codecs if read]
        self._containers = [(n, f.empty) for n, f in schema.fields.items() if f.empty() is not None]

    def records(self, rows: Iterable[tuple[Any, ...]]) -> list[Record]:
        """Records of `select`'s rows. Relationships in `members` are still empty."""
        names = self._names
        records = [dict(zip(names, row, strict=True)) for row in rows]
        for name, read in self._readers:
            for record in records:
                if (stored := record[name]) is not None:
                    record[name] = read(stored)
        for name, empty in self._containers:
            for record in records:
                if record[name] is None:
                    record[name] = empty()
        return records

    def column(self, column: sa.Column[Any], alias: str | None = None) -> str:
        preparer = self._dialect.identifier_preparer
        name = f"{alias or preparer.format_table(column.table)}.{preparer.quote(column.name)}"
        return read_expression(column.type, name, self.sqlite)

    def ordered(self, field: Field, value: str) -> str:
        """The value in a form that the database orders as Python does."""
        if KINDS[field.kind].is_collated:
            return f"{value} COLLATE BINARY" if self.sqlite else f'{value} COLLATE "C"'
        if self.sqlite and KINDS[field.kind].needs_number_key:
            return f"nefertari_number({value})"
        return value

    def _reader(self, field: Field) -> Convert | None:
        codec = scalar_codec if isinstance(field, Relationship) else value_codec
        return codec(field, self.sqlite).read

    def _add(self, name: str, field: Field) -> str:
        """Register the field's source, and return its expression in the SELECT list."""
        if not isinstance(field, Relationship):
            column = column_of(field)
        elif field.storage is Storage.OWN and link_of(field).is_plain:
            column = link_of(field).member
        else:
            self._add_members(field)
            return "NULL"
        value = self.column(column)
        if not field.many:
            self.sources[name] = ValueSource(field, value, is_never_null=not column.nullable)
            return value
        if not self.sqlite:
            items = f"unnest({value}) AS _item(value)"
        elif KINDS[field.kind].rounds_in_json:
            items = f"json_each(nefertari_numbers({value})) AS _item"
        else:
            items = f"json_each({value}) AS _item"
        self.sources[name] = ValueSource(field, "_item.value", items, is_item=True)
        return value

    def _add_members(self, field: Relationship) -> None:
        link = link_of(field)
        if link.is_plain:
            rows = self._dialect.identifier_preparer.format_table(link.owner.table) + " AS _link"
            owner, member = self.column(link.owner, "_link"), self.column(link.member, "_link")
        else:
            rows, owner, member = f"({self._pairs(field)}) AS _link", "_link.owner", "_link.member"
        self.sources[field.name] = ValueSource(field, member, rows, owner, f"{owner} = {self.key}")
        head, order = f"SELECT {owner}, {member} FROM {rows}", ""
        if field.options.get("order_by") is not None:
            head, order = self._with_order(field, head, member)
        self.members.append(RelatedKeysQuery(field, owner, head, order, self._reader(field)))

    def _pairs(self, field: Relationship) -> str:
        """The owners and members of a relationship, joined as the ORM joins them."""
        owner, member = orm.aliased(field.schema.model), orm.aliased(field.target.model)
        pairs = sa.select(
            getattr(owner, field.schema.pk.name).label("owner"),
            getattr(member, field.target.pk.name).label("member"),
        )
        return self._text(pairs.join_from(owner, member, getattr(owner, field.name)))

    def _with_order(self, field: Relationship, head: str, member: str) -> tuple[str, str]:
        preparer, link = self._dialect.identifier_preparer, link_of(field)
        key = self.column(column_of(field.target.pk))
        head += f" JOIN {preparer.format_table(table_of(field.target))} ON {key} = {member}"
        if field.storage is Storage.JUNCTION and link.is_plain:  # order_by may name its columns
            same = " AND ".join(f"{self.column(c)} = {self.column(c, '_link')}" for c in link[:2])
            head += f" JOIN {preparer.format_table(link.owner.table)} ON {same}"
        terms = self.schema.model.__mapper__.relationships[field.name].order_by
        order = [*map(self._order_term, terms), self.ordered(field.target.pk, key)]
        return head, " ORDER BY " + ", ".join(order)

    def _order_term(self, term: Any) -> str:
        descending = getattr(term, "modifier", None) is sa.sql.operators.desc_op
        is_directed = descending or getattr(term, "modifier", None) is sa.sql.operators.asc_op
        column = term.element if is_directed else term
        if not isinstance(column, sa.Column):
            return self._text(term)
        sql = self.column(column)
        if isinstance(column.type, sa.String):
            sql += " COLLATE BINARY" if self.sqlite else ' COLLATE "C"'
        return f"{sql} {'DESC' if descending else 'ASC'} NULLS LAST"

    def _text(self, clause: Any) -> str:
        return str(clause.compile(dialect=self._dialect, compile_kwargs={"literal_binds": True}))
