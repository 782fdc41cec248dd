"""Follows up on an update made with MongoEngine's own operators."""

from collections.abc import Callable
from typing import TypeVar

from nefertari.schema import Key, Schema
from nefertari_mongodb._batch import WriteBatch, track_reordered
from nefertari_mongodb._links import LinkEdit, LinkPlanner
from nefertari_mongodb._mapping import ABSENT, DateTimeMapping, RawDocument, mapping_of
from nefertari_mongodb._unit_of_work import UnitOfWork

T = TypeVar("T")


def update_rows(
    work: UnitOfWork,
    schema: Schema,
    keys: list[Key],
    operators: RawDocument | None,
    send: Callable[[], T],
) -> T:
    """`send` applies `operators` to these rows. None stands for a pipeline."""
    mapping, store = mapping_of(schema), work.store
    paths = {column.path for column in mapping.columns.values()}
    if operators is not None:
        paths &= {path.partition(".")[0] for operands in operators.values() for path in operands}
    fields = [link.field for link in mapping.links.values() if link.path in paths]
    before = {field: store.linked_keys(field, keys) for field in fields}
    work.track({schema: keys})
    track_reordered(work, schema, keys, paths)
    work.record_write()
    result = send()

    links, batch, edits = LinkPlanner(work), WriteBatch(work), []
    for field in fields:
        for key, members in store.linked_keys(field, keys).items():
            links.assume(field, key, before[field].get(key, ()))
            edits.append(LinkEdit(field, key, members))
    links.apply(edits)
    batch.add_links(links)
    for column in mapping.values.values():
        # A native update sets whole milliseconds.
        if isinstance(column, DateTimeMapping) and column.path in (operators or {}).get("$set", ()):
            for key in keys:
                batch[schema].assignments[key][column.exact_path] = ABSENT
    batch.send()
    return result
