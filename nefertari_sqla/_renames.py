"""Points out the columns, relationships and tables that look renamed, and so read as empty."""

from collections.abc import Iterator

import sqlalchemy as sa

from nefertari.backend._renames import field_rename_notice, likely_renames, mostly_shared
from nefertari_sqla._catalog import catalog
from nefertari_sqla._differences import DifferenceKind, StoredTable, TableDifference
from nefertari_sqla._link_changes import LinkChanges, LinkMove
from nefertari_sqla._names import stored_name
from nefertari_sqla._tables import field_of


def renamed_columns(stored: StoredTable, differences: list[TableDifference]) -> list[str]:
    added = {
        found.columns[0]: found.subject
        for found in differences
        if found.change is DifferenceKind.ADD and field_of(found.subject)
    }
    removed = [
        found.columns[0] for found in differences if found.change is DifferenceKind.LEFT_OVER
    ]

    def is_alike(old: str, new: str) -> bool:
        return stored.has_kind_of(added[new], old) and stored.has_values(old)

    pairs = likely_renames(removed, added, is_alike)
    return [field_rename_notice(stored.name, old, new) for old, new in pairs]


def renamed_relationships(links: LinkChanges, moves: list[LinkMove]) -> Iterator[str]:
    for link, source, _ in links.likely_renames(moves):
        yield (
            f"Was the relationship in {source.table} renamed to {link.name}? To keep its "
            f"links, write a script (--draft) that runs "
            f"op.copy_links({tuple(source)}, {tuple(link.place)})"
        )


def renamed_tables(connection: sa.Connection, links: LinkChanges) -> Iterator[str]:
    known = {stored_name(connection.dialect, t.name) for t in catalog.metadata.tables.values()}
    names = sa.inspect(connection).get_table_names()
    others = [name for name in names if name not in known and not name.startswith("nefertari_")]
    models = {s.model.__table__.name: s for s in catalog.schemas.values() if s.is_managed}

    def is_alike(old: str, new: str) -> bool:
        before, after = links.stored(old), links.stored(new)
        assert before is not None
        columns = [before.fold(column.name) for column in models[new].model.__table__.c]
        is_empty = mostly_shared(before.columns, columns) and not (after and after.has_values())
        return is_empty and before.has_values()

    for old, new in likely_renames(others, models, is_alike):
        yield (
            f"Was the table {old} renamed to {new}? To keep its rows, give {models[new].name} "
            f"__tablename__ = {old!r}, or write a script (--draft) that runs "
            f"op.rename_table({old!r}, {str(new)!r})"
        )
