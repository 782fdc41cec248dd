"""Turns core's resolved relationships into foreign keys, junction tables and ORM properties."""

from typing import Any

import sqlalchemy as sa
from pyramid.exceptions import ConfigurationError
from sqlalchemy import event, orm

from nefertari.fields import (
    BigIntegerField,
    DeleteRule,
    Field,
    ForeignKeyField,
    Kind,
    Reference,
    Relationship,
    Storage,
)
from nefertari.schema import Catalog, Schema
from nefertari_sqla import _internals
from nefertari_sqla._columns import column_type
from nefertari_sqla._group_indexes import add_group_indexes
from nefertari_sqla._mutable import TrackedDict, TrackedList
from nefertari_sqla._tables import (
    KeyColumn,
    LinkColumns,
    column_of,
    ensure_info,
    is_managed,
    table_of,
)
from nefertari_sqla._unmanaged import always_quoted

_KEY_OPTIONS = ("name", "use_alter", "deferrable", "initially", "match")
_JOIN_OPTIONS = ("primaryjoin", "secondaryjoin")
_RELATIONSHIP_OPTIONS = (
    *_JOIN_OPTIONS,
    "order_by",
    "cascade",
    "lazy",
    "post_update",
    "viewonly",
    "single_parent",
    "innerjoin",
    "join_depth",
    "doc",
    "info",
)
#: Writes must read a relationship's members, which these values of `lazy` would prevent.
_NOT_LOADING = ("dynamic", "write_only", "noload", "raise", "raise_on_sql")
_ACTIONS = {
    DeleteRule.UNLINK: "SET NULL",
    DeleteRule.CASCADE: "CASCADE",
    DeleteRule.RESTRICT: "RESTRICT",
}


class SQLCatalog(Catalog):
    """The SQL models, with their SQLAlchemy registry and metadata."""

    id_type: Field = BigIntegerField()
    keeps_foreign_keys = True
    reserved_names = frozenset({"_sa_instance_state", "_sa_registry"})

    def __init__(self) -> None:
        super().__init__()
        self.registry = orm.registry()
        self.metadata = self.registry.metadata
        self.links: dict[Relationship, LinkColumns] = {}

    @property
    def managed_tables(self) -> dict[str, sa.Table]:
        """The tables that start-up creates and migrations change, by full name."""
        return {name: table for name, table in self.metadata.tables.items() if is_managed(table)}

    def map(self, schemas: list[Schema], relationships: list[Relationship]) -> None:
        for schema in schemas:
            info = ensure_info(table_of(schema))
            info.schema, info.is_managed = schema, schema.is_managed
            _track_containers(schema)
            for key in schema.foreign_keys.values():
                _declare_key(key)
        # The side that holds the column goes first: it may have to make one.
        for field in sorted(relationships, key=lambda field: field.storage is not Storage.OWN):
            if field not in self.links:
                self._locate_link(field)
        # A mapper that is in use sets a new property up at once, and then needs its other side.
        for field in sorted(relationships, key=lambda f: f.schema.model.__mapper__.configured):
            field.schema.model.__mapper__.add_property(field.name, self._property(field))
        for schema in schemas:
            add_group_indexes(schema)

    def _locate_link(self, field: Relationship) -> None:
        if field.storage is Storage.JUNCTION:
            owner, member = self._junction_columns(field)
            is_plain = True
        else:
            key_column = _key_column_of(field)
            key = column_of(field.target.pk if field.storage is Storage.TARGET else field.schema.pk)
            owner, member = key, key_column.column
            if field.storage is Storage.TARGET:
                owner, member = member, owner
            is_plain = key_column.target_field.primary_key
        for side, columns in ((field, (owner, member)), (field.inverse, (member, owner))):
            if side is None:
                continue
            has_join = any(_join_option(side, option) is not None for option in _JOIN_OPTIONS)
            self.links[side] = LinkColumns(*columns, is_plain and not has_join)
            if side.storage is not Storage.OWN:
                key_column = ensure_info(columns[0].table).key_columns[columns[0].key]
                key_column.has_inverse = True
                if side.storage is Storage.TARGET and not side.many and not has_join:
                    key_column.is_exclusive = True

    def _junction_columns(self, field: Relationship) -> tuple[sa.Column[Any], sa.Column[Any]]:
        # The side that names the table must not depend on the order of imports.
        sides = [side for side in (field, field.inverse) if side is not None]
        first = min(sides, key=_naming_rank)
        secondary = first.options.get("secondary")
        table = secondary() if callable(secondary) else secondary
        if names := first.options.get("secondary_columns"):
            owner, member = self._existing_junction(first, str(table), names)
            return (owner, member) if first is field else (member, owner)
        if not isinstance(table, sa.Table):
            name = table or f"{table_of(first.schema).name}_{first.name}"
            table = self.metadata.tables.get(name)
            if table is None:
                table = self._make_junction(name, first)
        owner, member = _declared_junction_columns(table, first)
        for column, schema in ((owner, first.schema), (member, first.target)):
            ensure_info(table).key_columns.setdefault(column.key, KeyColumn(column, schema.pk))
        return (owner, member) if first is field else (member, owner)

    def _existing_junction(
        self, field: Relationship, name: str, names: tuple[str, str]
    ) -> list[sa.Column[Any]]:
        """The two columns of another program's junction table, which may have a model too."""
        schema = table_of(field.schema).schema
        table = self.metadata.tables.get(f"{schema}.{name}" if schema else name)
        if table is None:
            table = sa.Table(always_quoted(name), self.metadata, schema=schema)
            ensure_info(table).is_managed = False
            ensure_info(table).is_read_only = bool(field.options.get("viewonly"))
        columns = []
        for stored, end in zip(names, (field.schema, field.target), strict=True):
            column = next((column for column in table.c if column.name == stored), None)
            if column is None:
                column = _make_key_column(always_quoted(stored), end, None, key=f"_{len(table.c)}")
                table.append_column(column)
            ensure_info(table).key_columns.setdefault(column.key, KeyColumn(column, end.pk))
            columns.append(column)
        return columns

    def _make_junction(self, name: str, field: Relationship) -> sa.Table:
        owner_name, member_name = f"{table_of(field.schema).name}_id", f"{field.name}_id"
        if owner_name == member_name:
            owner_name = "owner_" + owner_name
        return sa.Table(
            name,
            self.metadata,
            _make_key_column(owner_name, field.schema, "CASCADE", primary_key=True),
            _make_key_column(member_name, field.target, "CASCADE", primary_key=True, index=True),
        )

    def _property(self, field: Relationship) -> Any:
        owner, member, _ = self.links[field]
        own_key, target_key = column_of(field.schema.pk), column_of(field.target.pk)
        options: dict[str, Any] = {"uselist": field.many}
        if field.storage is Storage.JUNCTION:
            options.update(
                secondary=owner.table,
                primaryjoin=_lists(field, own_key, owner),
                secondaryjoin=target_key == member,
                foreign_keys=[owner, member],
            )
        else:
            column = member if field.storage is Storage.OWN else owner
            referred = column_of(ensure_info(column.table).key_columns[column.key].target_field)
            options.update(
                primaryjoin=_lists(field, referred, column),
                foreign_keys=[column],
                remote_side=[referred if field.storage is Storage.OWN else column],
                post_update=column.nullable and _is_in_cycle(column),
            )
        if field.storage is not Storage.OWN and not field.options.get("viewonly"):
            options["passive_deletes"] = True  # the tracker applies delete rules to every DELETE
        if field.inverse is not None:
            options["back_populates"] = field.inverse.name
        options["overlaps"] = ",".join(
            other.name for other, link in self.links.items() if link.owner.table is owner.table
        )
        given = {name: field.options.get(name) for name in _RELATIONSHIP_OPTIONS}
        if given["lazy"] in _NOT_LOADING:
            del given["lazy"]
        given.update((name, _join_option(field, name)) for name in _JOIN_OPTIONS)
        options.update((name, value) for name, value in given.items() if value is not None)
        if field.many and options.get("order_by") is None:
            options["order_by"] = target_key
        return orm.relationship(field.target.model, **options)

    def clear(self) -> None:
        with self._lock:
            super().clear()
            self.links.clear()
            self.registry.dispose()
            self.metadata.clear()


def _lists(field: Relationship, referred: sa.Column[Any], column: sa.Column[Any]) -> Any:
    """The join of a link, which must find the same members as a record shows.

    Another program's text key may ignore case. Sending a list back would then unlink the rest.
    """
    key = field.schema.pk
    is_theirs = not field.schema.is_managed and key.kind is Kind.TEXT and referred is column_of(key)
    if field.storage is Storage.OWN or not is_theirs or key.options.get("stored_as"):
        return referred == column
    left, right = (sa.cast(side, sa.Text) + "" for side in (referred, column))  # no collation
    return sa.and_(referred == column, left.is_not_distinct_from(right))


def _join_option(field: Relationship, name: str) -> Any:
    """A join condition. A backref uses its relationship's, with a junction's halves swapped."""
    if not field.is_backref or field.inverse is None or name in field.options:
        return field.options.get(name)
    if field.storage is Storage.JUNCTION:
        name = "primaryjoin" if name == "secondaryjoin" else "secondaryjoin"
    return field.inverse.options.get(name)


def _naming_rank(side: Relationship) -> tuple[Any, ...]:
    return side.is_backref, side.options.get("secondary") is None, side.schema.name, side.name


def _track_containers(schema: Schema) -> None:
    for name, field in schema.columns.items():
        if not isinstance(field, ForeignKeyField) and field.empty() is not None:
            tracked = TrackedList if field.many else TrackedDict
            tracked.associate_with_attribute(getattr(schema.model, name))


def _declare_key(key: ForeignKeyField) -> None:
    column, referred = column_of(key), key.target_field
    _internals.set_type(column, _key_type(referred))
    options: dict[str, Any] = {name: key.options.get(f"ref_{name}") for name in _KEY_OPTIONS}
    for name in ("ondelete", "onupdate"):
        if rule := DeleteRule.named(key.options.get(f"ref_{name}")):
            options[name] = _ACTIONS[rule]
    options["ondelete"] = options.get("ondelete") or _rule_for_other_programs(key)
    column.table.append_constraint(
        sa.ForeignKeyConstraint([column], [column_of(referred)], **options)
    )
    ensure_info(column.table).key_columns[column.key] = KeyColumn(column, referred, key.name)


def _rule_for_other_programs(link: Reference) -> str | None:
    """ON DELETE for a link to an unmanaged table, whose own program's deletes must not fail."""
    is_needed = link.delete_rule is DeleteRule.UNLINK and (link.required or link.primary_key)
    return None if link.target.is_managed or is_needed else _ACTIONS[link.delete_rule]


def _key_type(field: Field) -> Any:
    """The type of a reference to this field, following keys that are references too."""
    if isinstance(field, ForeignKeyField):
        return _key_type(field.target_field)
    return column_type(field) if field.schema.is_managed else column_of(field).type


def _make_key_column(
    name: str, target: Schema, ondelete: str | None, **options: Any
) -> sa.Column[Any]:
    key = sa.ForeignKey(column_of(target.pk), ondelete=ondelete, onupdate="CASCADE")
    return sa.Column(name, _key_type(target.pk), key, autoincrement=False, **options)


def _key_column_of(field: Relationship) -> KeyColumn:
    """The column that stores a to-one link, which is made if no ForeignKeyField declares it."""
    if (key := field.foreign_key) is not None:
        return ensure_info(table_of(key.schema)).key_columns[column_of(key).key]
    table, name = table_of(field.schema), f"{field.name}_id"
    while name in table.c:
        name += "_"
    column = _make_key_column(name, field.target, _rule_for_other_programs(field), index=True)
    table.append_column(column)
    field.schema.model.__mapper__.add_property(f"_{name}", column)
    key_column = ensure_info(table).key_columns[name] = KeyColumn(
        column, field.target.pk, field.name
    )
    return key_column


def _declared_junction_columns(table: sa.Table, field: Relationship) -> list[sa.Column[Any]]:
    """The owner's column and the member's. Between rows of one model, the first is the owner's."""
    found: list[sa.Column[Any]] = []
    for schema, option in zip((field.schema, field.target), _JOIN_OPTIONS, strict=True):
        key, hint = column_of(schema.pk), field.options.get(option)
        columns = [c for c in table.c if c.references(key) and not any(c is f for f in found)]
        hint = str(hint() if callable(hint) else hint)
        columns.sort(key=lambda column: f".{column.name}" not in hint)
        if not columns:
            raise ConfigurationError(
                f"{field.schema.name}.{field.name} has secondary={table.name!r}, which needs a "
                f"column with a foreign key to {key}"
            )
        found.append(columns[0])
    return found


def _is_in_cycle(column: sa.Column[Any]) -> bool:
    """Whether two new rows could each need the other's key, so that one must be linked later."""
    seen: set[sa.Table] = set()
    frontier = [key.column.table for key in column.foreign_keys]
    while frontier:
        table = frontier.pop()
        if table not in seen:
            seen.add(table)
            frontier += [key.column.table for key in table.foreign_keys]
    return column.table in seen


catalog = SQLCatalog()


@event.listens_for(orm.Mapper, "before_configured")
def _resolve_relationships() -> None:
    catalog.configure()
