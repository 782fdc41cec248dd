"""A `CountField` as one caller sees it: without the related rows that they may not read.

Databases and indexes count every row, so these are counted here, for each request.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, cast

from nefertari.acl._row_filters import RowFilters
from nefertari.backend._lookups import keys_in
from nefertari.backend._serialization import SerializedRow
from nefertari.fields import CountField, Field
from nefertari.query import Condition, In, Leaf, Not, Query, all_of
from nefertari.query._predicates import value_predicate
from nefertari.schema import Key, Record


def is_lowered(rules: RowFilters, field: Field) -> bool:
    """Whether the field is a count of rows of which some may be closed to the caller."""
    if not isinstance(field, CountField):
        return False
    return rules.has_row_filter(field.relationship) or acl_shows(rules, field) is not True


def acl_shows(rules: RowFilters, field: CountField) -> bool | None:
    """`RowFilters.acl_shows` for the counted rows. Whoever gets the list can count it anyway."""
    return rules.shows_keys(field.relationship) or rules.acl_shows(field.relationship.target)


def tally(field: CountField, records: Iterable[Record], visible: Collection[Key]) -> dict[Key, int]:
    """For each record's key, how many of its related rows are among `visible`."""
    shown, key_name = set(visible), field.schema.pk.name
    return {row[key_name]: len(shown.intersection(row[field.counted])) for row in records}


def with_count(field: CountField, counts: Mapping[Key, int], leaf: Leaf) -> Condition:
    """The rows whose count meets the condition. A row that is not in `counts` has none."""
    holds = value_predicate(cast(Any, leaf))  # a number has no words
    unlike_zero = (key for key, count in counts.items() if holds(count) != holds(0))
    listed = In(field.schema.pk.name, tuple(unlike_zero))
    return Not(listed) if holds(0) else listed


def recount(rules: RowFilters, field: CountField, rows: Iterable[SerializedRow]) -> None:
    """Replace the count in these rows with that of the rows which the caller may read."""
    schema, target, store = field.schema, field.relationship.target, rules.app.store
    holders = [row for row in rows if row.get(field.name)]
    is_shown = acl_shows(rules, field)
    records = store.fetch(schema, keys_in(schema, holders)) if is_shown is not False else []
    visible = list({key for record in records for key in record[field.counted]})
    if visible and rules.has_row_filter(field.relationship):
        chosen = all_of([In(target.pk.name, tuple(visible)), rules.link_filter(target)])
        visible = store.keys(target, Query(chosen))
    counts = tally(field, records, visible if is_shown else rules.items_shown(target, visible))
    by_text = {schema.key_text(key): count for key, count in counts.items()}
    for row in holders:
        row[field.name] = by_text.get(str(row.get("_pk")), 0)
