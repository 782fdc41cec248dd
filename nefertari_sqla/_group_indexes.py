"""The indexes of `_unique_together` and `_indexes`."""

import hashlib
from typing import Any

import sqlalchemy as sa

from nefertari.fields import Field, Relationship
from nefertari.schema import Schema
from nefertari_sqla._tables import column_of, link_of, table_of

#: Starts the name of each. By that `migrate` tells the ones that it may drop.
GROUP_PREFIX = "nefertari_ix_"
#: Bytes of a name before its digest, so that PostgreSQL keeps all of it.
_READABLE_BYTES = 54


def add_group_indexes(schema: Schema) -> None:
    """Add the model's declared indexes to its table, once its relationships have columns."""
    table = table_of(schema)
    for groups, unique in ((schema.unique_together, True), (schema.indexes, False)):
        for group in groups:
            columns = [_column(field) for field in group.fields]
            names = [str(table.name), *(str(column.name) for column in columns)]
            digest = hashlib.sha256(repr((names, unique)).encode()).hexdigest()[:8]
            start = (GROUP_PREFIX + "_".join(names)).encode()[:_READABLE_BYTES]
            name = f"{start.decode(errors='ignore')}_{digest}"
            if all(index.name != name for index in table.indexes):
                sa.Index(name, *columns, unique=unique)


def _column(field: Field) -> sa.Column[Any]:
    return link_of(field).member if isinstance(field, Relationship) else column_of(field)
