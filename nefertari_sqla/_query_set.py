"""The ORM query that `get_collection` returns."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy import orm

from nefertari.backend._query_sets import EnvelopeMetaMixin
from nefertari.schema import Schema
from nefertari_sqla import _internals


class QuerySet(EnvelopeMetaMixin, orm.Query[Any]):
    """A `Query` that app code can go on filtering and ordering, also after a limit."""

    #: The order by key that applies when none was asked for, and the terms that go before it.
    _default_order: Any = None
    _chosen_order: tuple[Any, ...] = ()

    def with_default_order(self, clause: Any) -> "QuerySet":
        ordered = super().order_by(clause)
        ordered._default_order = clause
        return ordered

    def order_by(self, *terms: Any) -> "QuerySet":
        if self._default_order is None or not terms:
            return super().order_by(*terms)
        ordered = super().order_by(None)
        if terms[0] is None or terms[0] is False:
            ordered._default_order = None
            return ordered
        ordered._chosen_order = (*self._chosen_order, *terms)
        return orm.Query.order_by(ordered, *ordered._chosen_order, self._default_order)

    def _total_and_start(self) -> tuple[int, int]:
        if _internals.is_from_statement(self):
            return len(self.all()), 0
        whole = self.limit(None).offset(None).order_by(None)
        if selected := selected_key(self):
            # A join may repeat a row, which the ORM then returns once.
            rows = whole.with_entities(selected[1]).subquery()
            total = self.session.scalar(sa.select(sa.func.count(rows.c[0].distinct())))
            return total or 0, _internals.offset_of(self)
        return whole.count(), _internals.offset_of(self)


def selected_key(query: orm.Query[Any]) -> tuple[Schema, Any] | None:
    """The model and key attribute of a query for documents; None for any other query."""
    selected, *others = query.column_descriptions
    schema = getattr(selected["type"], "__schema__", None)
    if others or schema is None:
        return None
    return schema, getattr(selected["entity"], schema.pk.name)
