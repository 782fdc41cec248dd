"""Deletes rows, applying delete rules and removing links to them."""

from collections.abc import Collection

from nefertari.backend import deletion_plan
from nefertari.fields import Relationship
from nefertari.schema import Key, Schema
from nefertari_mongodb._batch import WriteBatch
from nefertari_mongodb._links import LinkPlanner
from nefertari_mongodb._mapping import link_of, mapping_of
from nefertari_mongodb._reader import chunks
from nefertari_mongodb._state import expire_links
from nefertari_mongodb._unit_of_work import UnitOfWork


def delete_rows(work: UnitOfWork, schema: Schema, keys: Collection[Key]) -> None:
    mapping = mapping_of(schema)
    rows = work.reader.find_keys(schema, keys, {"_id": 1})
    if not rows:
        return
    plan = deletion_plan(work.reader, schema, [mapping.key.read(row) for row in rows])
    batch, links = WriteBatch(work), LinkPlanner(work)
    for target, deleted in plan.items():
        expire_links(target, deleted)
        batch[target].deletes = deleted
        for field in {
            field for member in mapping_of(target).hierarchy for field in member.referrers
        }:
            if isinstance(field, Relationship):
                for holder, member in _links_to(work, field, deleted):
                    links.changes[field].setdefault(holder, {})[member] = False
    batch.add_links(links)
    batch.send()


def _links_to(work: UnitOfWork, field: Relationship, deleted: set[Key]) -> list[tuple[Key, Key]]:
    """(owner, member) for each link of `field` to one of the deleted rows."""
    if field.many and field.inverse is not None:
        # Asking the members spares both an index of the lists and reading them.
        linked = work.reader.linked_keys(field.inverse, deleted)
        return [(holder, member) for member, holders in linked.items() for holder in holders]
    link, key = link_of(field), mapping_of(field.schema).key
    pairs = []
    for part in chunks(deleted):
        where = {link.path: {"$in": mapping_of(field.target).ids(part)}}
        for row in work.reader.find(field.schema, where, {link.path: 1}):
            pairs += [(key.read(row), member) for member in deleted.intersection(link.keys(row))]
    return pairs
