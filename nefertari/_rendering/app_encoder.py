"""Lets a view's `_json_encoder` format the dates and bytes of rows, which are text by then."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

from nefertari._core import json_codec
from nefertari.backend._app import App
from nefertari.backend._lookups import keys_in
from nefertari.backend._serialization import members
from nefertari.fields import Field, Invalid, Kind
from nefertari.schema import Schema

_KINDS = (Kind.DATETIME, Kind.DATE, Kind.TIME, Kind.INTERVAL, Kind.BINARY)


def with_encoded_values(app: App, data: Any, encoder: Any) -> Any:
    """A copy of the data, in whose rows such values are as the encoder's `default` gives them."""
    found: dict[Schema, list[dict[str, Any]]] = defaultdict(list)

    def copied(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(copied, value)]
        if not isinstance(value, dict):
            return value
        copy = {name: copied(item) for name, item in value.items()}
        if "_pk" in copy and (schema := app.catalog.schemas.get(str(copy.get("_type")))):
            found[schema].append(copy)
        return copy

    data, default = copied(data), encoder().default
    for schema, rows in found.items():
        fields = [field for field in schema.shown.values() if field.kind in _KINDS]
        # The stored values, since 0.7's format has dropped the fractions of seconds.
        records = app.store.fetch(schema, keys_in(schema, rows)) if fields else []
        by_key = {schema.key_text(record[schema.pk.name]): record for record in records}
        for row in rows:
            for field in (field for field in fields if row.get(field.name) is not None):
                stored = members(field, by_key.get(row["_pk"], {}).get(field.name))
                row[field.name] = _encoded(field, row[field.name], [*stored], default, app)
    return data


def _encoded(field: Field, shown: Any, stored: list[Any], default: Any, app: App) -> Any:
    if isinstance(shown, list):
        return [_encoded(field, v, stored[i : i + 1], default, app) for i, v in enumerate(shown)]
    with suppress(Invalid, TypeError):  # a handler's own value, or a type unknown to the encoder
        is_stored = stored and json_codec.plain(stored[0], app.iso_dates) == shown
        value = stored[0] if is_stored else field.scalar.convert(shown)
        # What it inherits from our encoder knows nothing of `nefertari.dates`.
        if (encoded := default(value)) != json_codec.plain(value):
            return encoded
    return shown
