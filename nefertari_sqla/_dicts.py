"""The values that a dict has at a key, as rows that a condition can test."""

from collections.abc import Callable
from typing import Any

from nefertari.fields import BooleanField, DecimalField, DictField, Field, StringField
from nefertari.query._dicts import spellings, values_at
from nefertari.query._nodes import AtKey
from nefertari_sqla._kinds import dump_json, number_key, scalar_codec
from nefertari_sqla._sql_fragments import ValueSource

#: For each type: a field that compares it, and PostgreSQL's expression, which is null for others.
_TYPES: dict[str, tuple[Field, str]] = {
    "text": (StringField(), "CASE jsonb_typeof(_item) WHEN 'string' THEN _item #>> '{}' END"),
    "number": (DecimalField(), "CASE jsonb_typeof(_item) WHEN 'number' THEN _item::numeric END"),
    "boolean": (BooleanField(), "CASE jsonb_typeof(_item) WHEN 'boolean' THEN _item::boolean END"),
    "any": (StringField(), "nullif(jsonb_typeof(_item), 'null')"),
}
_read: Any = scalar_codec(DictField(), sqlite=True).read


def key_source(column: str, leaf: AtKey, sqlite: bool, bind: Callable[[Any], str]) -> ValueSource:
    field, value = _TYPES[leaf.type]
    if sqlite:
        items = f"json_each(nefertari_at_key({column}, {bind(leaf.key)}, {bind(leaf.type)}))"
        return ValueSource(field, "_item.value", f"{items} AS _item", is_item=True)
    # A JSON path takes a list for its items at each step, and `[*]` does at the end.
    paths = [f"$.{'.'.join(map(dump_json, keys))}[*]" for keys in spellings(leaf.key)]
    rows = (
        f"unnest(CAST({bind(paths)} AS text[])) AS _path, "
        f"jsonb_path_query({column}::jsonb, _path::jsonpath) AS _item"
    )
    return ValueSource(field, f"({value})", rows, is_item=True)


def sqlite_values(stored: Any, key: str, type: str) -> str:
    """`nefertari_at_key`. SQLite's own JSON paths round some numbers, and cannot name every key."""
    found = values_at(_read(stored), key, type)
    return dump_json([*map(number_key, found)] if type == "number" else found)
