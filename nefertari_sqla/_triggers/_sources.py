"""Which outbox entries a changed row of each table needs: `_tracking`'s rules, for triggers."""

from typing import Any, NamedTuple

import sqlalchemy as sa

from nefertari.fields import Field, Relationship, Storage
from nefertari.schema import Schema
from nefertari_sqla._catalog import catalog
from nefertari_sqla._tables import TableInfo, column_of, info_of, link_of


class Source(NamedTuple):
    """How a changed row names rows of one model whose records change with it."""

    model: Schema
    #: The changed row's column. It holds the key, or with `lookup` the value to look for.
    column: sa.Column[Any]
    #: In another table: the column to compare, and the one that holds the key.
    lookup: tuple[sa.Column[Any], sa.Column[Any]] | None = None
    #: Whether any update counts. Otherwise only one of `column` or of the row's own key does.
    on_any_update: bool = False

    def __str__(self) -> str:
        return " ".join(map(str, (self.model.name, self.column, *(self.lookup or ()), self[3])))


class Watched(NamedTuple):
    """A table that needs triggers."""

    table: sa.Table
    #: None for a junction table.
    key: sa.Column[Any] | None
    sources: list[Source]

    def moved_by(self, source: Source) -> list[sa.Column[Any]]:
        """The columns of which an update must change one to concern a source. Empty for any."""
        if source.on_any_update or self.key is None:
            return []
        return list(dict.fromkeys([source.column, self.key]))


def watched_tables() -> list[Watched]:
    found = []
    for _, table in sorted(catalog.metadata.tables.items()):
        if (info := info_of(table)) is None:
            continue
        # Of two that differ only in that, the one for any update comes later and wins.
        sources = sorted(_sources(info), key=lambda source: (source.on_any_update, str(source)))
        needed = {source[:3]: source for source in sources if source.model.is_tracked}
        if needed:
            key = column_of(info.schema.pk) if info.schema else None
            found.append(Watched(table, key, list(needed.values())))
    return found


def _sources(info: TableInfo) -> list[Source]:
    sources = [
        _target_of(key_column.column, key_column.target_field)
        for key_column in info.key_columns.values()
        if key_column.has_inverse
    ]
    if (schema := info.schema) is None:
        return sources
    sources.append(Source(schema, column_of(schema.pk), on_any_update=True))
    for field in schema.referrers:
        if not isinstance(field, Relationship):
            continue
        owner, member, is_plain = link_of(field)
        key = field.foreign_key
        # A link by another column than the key is read through a join, as an ordered list is.
        is_joined = key is not None and not key.target_field.primary_key
        depends_on_values = field.options.get("order_by") is not None or _has_join(field)
        if is_plain and not depends_on_values:
            continue
        if field.storage is Storage.TARGET:
            source = _target_of(owner, info.key_columns[owner.key].target_field)
        else:
            referred = key.target_field if key is not None and is_joined else schema.pk
            source = Source(field.schema, column_of(referred), (member, owner))
        sources.append(source._replace(on_any_update=depends_on_values))
    return sources


def _has_join(field: Relationship) -> bool:
    sides = filter(None, (field, field.inverse))
    names = ("primaryjoin", "secondaryjoin")
    return any(side.options.get(name) is not None for side in sides for name in names)


def _target_of(column: sa.Column[Any], referred: Field) -> Source:
    target = referred.schema
    lookup = None if referred.primary_key else (column_of(referred), column_of(target.pk))
    return Source(target, column, lookup)
