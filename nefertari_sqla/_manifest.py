"""What the tables held when they last matched the models, where their definitions do not tell.

SQLite stores a list as text, a pickle is only bytes, and no table says which relationship it
serves. So each start-up and migration records that, as one note.
"""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

import sqlalchemy as sa

from nefertari.backend._conversion import type_name
from nefertari.fields import Reference, Relationship
from nefertari_sqla._catalog import catalog
from nefertari_sqla._names import has_table
from nefertari_sqla._tables import column_of, is_managed, link_of, own_metadata, table_of

_NOTE = "nefertari.manifest"


class LinkPlace(NamedTuple):
    """The table and the two columns that hold a relationship's (owner, member) pairs."""

    table: str
    owner: str
    member: str

    def reversed(self) -> "LinkPlace":
        return LinkPlace(self.table, self.member, self.owner)


class Link(NamedTuple):
    """A relationship, or a foreign key that stands by itself."""

    field: Reference
    #: The field's name, without a foreign key's `_id`: one may replace the other.
    stem: str
    place: LinkPlace

    @property
    def name(self) -> str:
        return f"{table_of(self.field.schema).name}.{self.stem}"

    @property
    def target(self) -> str | None:
        """The target's table, or None if the link holds another of its columns than the key."""
        key = getattr(self.field, "foreign_key", None) or self.field
        return str(table_of(self.field.target).name) if key.target_field.primary_key else None

    @property
    def columns(self) -> tuple[sa.Column[Any], sa.Column[Any]]:
        return _columns(self.field)


def _columns(field: Reference) -> tuple[sa.Column[Any], sa.Column[Any]]:
    if isinstance(field, Relationship):
        return link_of(field)[:2]
    return column_of(field.schema.pk), column_of(field)


def model_links() -> list[Link]:
    """The models' links in the default schema's managed tables, each backref after its source."""
    links = []
    for schema in catalog.schemas.values():
        stems: dict[str, Reference] = {
            key.name.removesuffix("_id"): key
            for key in schema.foreign_keys.values()
            if key.relationship is None and not key.primary_key
        }
        for stem, field in {**stems, **schema.relationships}.items():
            owner, member = _columns(field)
            if owner.table.schema is None and is_managed(owner.table):
                place = LinkPlace(str(owner.table.name), str(owner.name), str(member.name))
                links.append(Link(field, stem, place))
    return sorted(links, key=lambda link: (getattr(link.field, "is_backref", False), link.name))


class Manifest:
    """A database's record of column types and relationships. It is empty in one that 1.0 made."""

    def __init__(self, connection: sa.Connection) -> None:
        self._connection = connection
        has_notes = has_table(connection, "nefertari_notes")
        self._stored = read_value(connection, _NOTE) if has_notes else None
        data = json.loads(self._stored or "{}")
        #: By table and column: its `type_name`.
        self.types: dict[str, dict[str, str]] = data.get("types", {})
        #: By `Link.name`: the parts of its `LinkPlace`, whether it is to-many, and its target.
        self._links: dict[str, list[Any]] = data.get("links", {})

    def place_of(self, link: Link) -> LinkPlace | None:
        entry = self._links.get(link.name)
        return LinkPlace(*entry[:3]) if entry else None

    def has_same_target(self, link: Link) -> bool:
        entry = self._links.get(link.name)
        return bool(entry and link.target and entry[4] == link.target)

    def has_changed(self, link: Link) -> bool:
        is_recorded = self._stored is not None
        return is_recorded and self._links.get(link.name) != _link_entry(link)

    def forget_links(self, place: LinkPlace) -> None:
        places = (place, place.reversed())
        self._links = {k: v for k, v in self._links.items() if tuple(v[:3]) not in places}

    def save(self, pending: Collection[LinkPlace] = ()) -> None:
        """Record the models. Entries of other models stay, since another app may serve them.

        So do those of links that have yet to move to the `pending` places.
        """
        for schema in (schema for schema in catalog.schemas.values() if schema.is_managed):
            self.types.setdefault(table_of(schema).name, {}).update(
                (column_of(field).name, type_name(field)) for field in schema.columns.values()
            )
        for link in model_links():
            if link.place not in pending and link.place.reversed() not in pending:
                self._links[link.name] = _link_entry(link)
        text = json.dumps({"types": self.types, "links": self._links}, sort_keys=True)
        if text != self._stored:
            write_value(self._connection, _NOTE, text)


def _link_entry(link: Link) -> list[Any]:
    return [*link.place, link.field.many, link.target]


def read_value(connection: sa.Connection, name: str) -> str | None:
    sql = sa.text("SELECT value FROM nefertari_notes WHERE name = :name")
    value: str | None = connection.scalar(sql, {"name": name})
    return value


def write_value(connection: sa.Connection, name: str, value: str) -> None:
    notes = own_metadata.tables["nefertari_notes"]
    connection.execute(notes.delete().where(notes.c.name == name))
    connection.execute(notes.insert().values(name=name, value=value))
