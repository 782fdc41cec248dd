"""Finds relationships whose links are not where the models now look for them."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import sqlalchemy as sa

from nefertari.fields import Relationship, Storage
from nefertari_sqla._catalog import catalog
from nefertari_sqla._differences import StoredTable
from nefertari_sqla._manifest import Link, LinkPlace, Manifest, model_links
from nefertari_sqla._names import has_table, stored_name
from nefertari_sqla._tables import column_of, is_managed, link_of, table_of


class LinkMove(NamedTuple):
    """A relationship, and the place that held its links before the models changed."""

    link: Link
    source: LinkPlace
    #: Whether those links lead to another table or column, so that they cannot be kept.
    has_other_target: bool = False


def pairs_in(place: LinkPlace) -> sa.Select[Any, Any]:
    owner, member = (sa.column(name, sa.types.NullType()) for name in place[1:])
    pairs = sa.select(owner.label("owner"), member.label("member"))
    return pairs.select_from(sa.table(place.table)).where(owner.is_not(None), member.is_not(None))


def count_crowded(connection: sa.Connection, pairs: Any) -> int:
    """How many owners have more than one member among these pairs."""
    owner, member = pairs.subquery().c
    crowded = sa.select(owner).group_by(owner).having(sa.func.count(member.distinct()) > 1)
    return connection.scalar(sa.select(sa.func.count()).select_from(crowded.subquery())) or 0


def _unordered(place: LinkPlace) -> LinkPlace:
    return min(place, place.reversed())


class LinkChanges:
    """Compares the models' relationships with the manifest, or without one with the tables."""

    def __init__(
        self, connection: sa.Connection, manifest: Manifest, new_tables: Collection[str] = ()
    ) -> None:
        self._connection = connection
        self._manifest = manifest
        self._new_tables = new_tables
        self._tables: dict[str, StoredTable | None] = {}
        self._links = model_links()
        related = [link for link in self._links if isinstance(link.field, Relationship)]
        self._in_use = {_unordered(link.place) for link in related}

    def stored(self, name: str) -> StoredTable | None:
        if name not in self._tables:
            exists = has_table(self._connection, name)
            self._tables[name] = StoredTable(self._connection, name) if exists else None
        return self._tables[name]

    def _exists(self, place: LinkPlace) -> bool:
        table = self.stored(place.table)
        return bool(table and table.column(place.owner) and table.column(place.member))

    def has_links(self, place: LinkPlace) -> bool:
        return self._exists(place) and bool(
            self._connection.execute(pairs_in(place).limit(1)).all()
        )

    def _leads_to(self, table: StoredTable, column: str) -> str | None:
        """The table whose primary keys a column holds."""
        if table.key == (table.fold(column),):
            return table.fold(table.name)
        for key in table.references_from([column]):
            target = self.stored(key["referred_table"])
            if target and target.key == tuple(map(target.fold, key["referred_columns"])):
                return target.fold(target.name)
        return None

    def _joins(self, place: LinkPlace, link: Link) -> bool:
        """Whether the place has keys of the same two models as the link."""
        table, field = self.stored(place.table), link.field
        assert table is not None
        ends = [table.fold(table_of(schema).name) for schema in (field.schema, field.target)]
        found = [self._leads_to(table, column) for column in place[1:]]
        return found == ends and link.target is not None

    def _lost_its_key(self, source: LinkPlace, link: Link) -> bool:
        """Whether it is the link's recorded column, of which a script has dropped the key."""
        table = self.stored(source.table)
        assert table is not None
        has_keys = any(table.references_from([column]) for column in source[1:])
        return not has_keys and self._manifest.has_same_target(link)

    def moves(self) -> list[LinkMove]:
        """Those from empty places too, since a script must suit databases that have links."""
        moves: dict[tuple[LinkPlace, LinkPlace], LinkMove] = {}
        for link in self._links:
            here, recorded = _unordered(link.place), self._manifest.place_of(link)
            for source in [recorded] if recorded else self._guesses(link):
                if _unordered(source) == here or not self._exists(source):
                    continue
                is_alike = self._joins(source, link) or self._lost_its_key(source, link)
                if is_alike or (recorded and _unordered(source) not in self._in_use):
                    move = LinkMove(link, source, not is_alike)
                    moves.setdefault((here, _unordered(source)), move)
        return list(moves.values())

    def _guesses(self, link: Link) -> Iterator[LinkPlace]:
        """Where a link of this name would have been, if its present place is new."""
        is_new = link.place.table in self._new_tables or not self._exists(link.place)
        if not is_new or self.has_links(link.place):
            return
        schema, stem = link.field.schema, link.stem
        table, key = str(table_of(schema).name), str(column_of(schema.pk).name)
        for place in (
            LinkPlace(table, key, f"{stem}_id"),
            LinkPlace(table, key, stem),
            LinkPlace(f"{table}_{stem}", "owner_" * (table == stem) + f"{table}_id", f"{stem}_id"),
        ):
            if _unordered(place) not in self._in_use:
                yield place

    def overfull(self) -> Iterator[str]:
        """A complaint for each newly to-one relationship in which a row has several members."""
        for link in self._links:
            field, place = link.field, link.place
            if not isinstance(field, Relationship) or field.many or field.storage is Storage.OWN:
                continue
            is_due = link_of(field).is_plain and self._manifest.has_changed(link)
            if is_due and self._exists(place) and count_crowded(self._connection, pairs_in(place)):
                yield f"{link.name} holds one row now, and some rows have several"

    def likely_renames(self, moves: list[LinkMove]) -> Iterator[LinkMove]:
        """Empty links, each with an unused place that has links between the same models."""
        if not self._links:
            return
        settled = {_unordered(move.link.place) for move in moves}
        taken = self._in_use | {_unordered(move.source) for move in moves}
        unused = [place for place in self._undeclared_places() if _unordered(place) not in taken]
        for link in self._links:
            for place in [*unused, *map(LinkPlace.reversed, unused)]:
                is_match = _unordered(link.place) not in settled and self._joins(place, link)
                if is_match and self.has_links(place) and not self.has_links(link.place):
                    settled.add(_unordered(link.place))
                    yield LinkMove(link, place)

    def _undeclared_places(self) -> Iterator[LinkPlace]:
        """The foreign keys and junction tables that no model has."""
        dialect = self._connection.dialect
        declared = {stored_name(dialect, t.name): t for t in catalog.metadata.tables.values()}
        for name in sa.inspect(self._connection).get_table_names():
            if not is_managed(model := declared.get(name)):
                continue
            if (table := self.stored(str(model.name) if model is not None else name)) is None:
                continue
            columns = [key["constrained_columns"][0] for key in table.references]
            if model is None and len(columns) == len(table.columns) == 2:
                yield LinkPlace(name, *(found["name"] for found in table.columns.values()))
            elif model is not None and len(table.key) == 1:
                known = {table.fold(column.name) for column in model.c}
                for column in columns:
                    if table.fold(column) not in known:
                        yield LinkPlace(table.name, table.key[0], column)
