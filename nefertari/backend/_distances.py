"""Gives the rows of a `__near` query their `_distance`."""

from nefertari.backend._serialization import SerializedRow
from nefertari.backend._store import Reader
from nefertari.query._nodes import DistanceSort
from nefertari.query._places import DISTANCE, distance_in
from nefertari.schema import Schema


def add_distances(
    reader: Reader, schema: Schema, key: DistanceSort, rows: list[SerializedRow]
) -> None:
    points = [row.get(key.field) for row in rows]
    if schema.has_custom_serializer:  # which may show the point in any form, or not at all
        keys = [schema.pk.convert(row["_pk"]) for row in rows]
        stored = {row[schema.pk.name]: row[key.field] for row in reader.fetch_columns(schema, keys)}
        points = [*map(stored.get, keys)]
    for row, point in zip(rows, points, strict=True):
        row[DISTANCE] = distance_in(key, point)
