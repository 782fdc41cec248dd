"""How a model lies in an index: its columns, and records and queries in terms of them."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from nefertari import errors
from nefertari.backend._serialization import SerializedRow, dump_source, members
from nefertari.fields import Kind, Relationship
from nefertari.query import (
    NOTHING,
    And,
    Condition,
    Contains,
    Exists,
    In,
    Leaf,
    Not,
    Or,
    Phrase,
    Query,
    Range,
    Sort,
    StartsWith,
    WordCondition,
    rewrite,
)
from nefertari.query._analysis import tokens
from nefertari.schema import Path, Record, Schema
from nefertari.search._layout_fingerprint import fingerprint
from nefertari.search._layout_values import (
    CODECS,
    MAX_NEEDLE,
    Codec,
    ColumnType,
    chunks,
    encode_float,
    is_long,
)

__all__ = ["FORMAT", "MAX_SLOP", "Column", "ColumnType", "IndexDocument", "Layout", "Place"]

#: Raise it whenever the same record would be stored differently, here or in a back end.
FORMAT = 1

#: A back end keeps more positions than this between the values of a WORDS column.
MAX_SLOP = 20
#: The embedded index tries each way of spreading a phrase's slop between its tokens.
_MAX_ARRANGEMENTS = 2000

#: Among a row's chunks whenever it has any. It contains no needle.
_HAS_CHUNKS = ""
_NO_NUMBER = (Kind.TEXT, Kind.OBJECT_ID, Kind.BINARY)
_UNSAFE = re.compile("[^A-Za-z0-9_]")


class Column(NamedTuple):
    #: A letter, then ASCII letters, digits, `_` and `-`.
    name: str
    type: ColumnType
    #: Whether a document's value is a list, which is never empty.
    many: bool
    #: Whether sorts, tallies, `Range` and `Exists` may name it (doc values, a fast field).
    has_values: bool


class IndexDocument(NamedTuple):
    #: `Schema.key_text`.
    key: str
    #: The JSON that searches give back.
    source: bytes
    #: By column name. A column without a value is left out.
    values: dict[str, Any]


class Place(NamedTuple):
    """The columns that hold one path."""

    path: Path
    codec: Codec
    #: The exact values, each once in a row.
    value: str
    #: What sums and averages read: `value` itself where that will do. None for text.
    number: str | None
    words: str | None
    #: Only in rows with a long text: all their values in overlapping pieces.
    chunks: str | None


class Layout:
    """Get a model's with `Layout.of(schema)`.

    A lowered condition names columns and holds encoded values. `StartsWith` and `Contains` name a
    KEYWORD column and have some text; word conditions name a WORDS column.
    """

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self.columns: dict[str, Column] = {}
        #: By path name.
        self.places = {
            name: self._place(path)
            for name, path in schema.paths.items()
            if path.is_indexed or name == schema.pk.name
        }
        #: The same, by the column of their exact values.
        self.by_column = {place.value: place for place in self.places.values()}
        #: The column of the primary key, which every document has.
        self.key_column = self.places[schema.pk.name].value
        described = [
            (name, place.path.field.kind.value, place.path.many, place.words)
            for name, place in self.places.items()
        ]
        has_words = any(place.words for place in self.places.values())
        self.fingerprint = fingerprint(schema, described, has_words)
        # Most fields hold one value of their own, and a rebuild spends its time on those.
        self._plain = [
            (name, place.value, place.codec.encode, place.words, place)
            for name, place in self.places.items()
            if _is_plain(place)
        ]
        self._others = [
            (_reader(place.path), place) for place in self.places.values() if not _is_plain(place)
        ]

    @classmethod
    def of(cls, schema: Schema) -> "Layout":
        if cls not in schema.cache:
            schema.cache[cls] = cls(schema)
        return schema.cache[cls]

    def _place(self, path: Path) -> Place:
        stem = _UNSAFE.sub(lambda found: f"-{ord(found[0]):x}-", path.name)

        def add(role: str, column_type: ColumnType, many: bool, has_values: bool) -> str:
            name = f"{role}_{stem}"
            self.columns[name] = Column(name, column_type, many, has_values)
            return name

        kind, many = path.field.kind, path.many
        value = add("v", CODECS[kind].type, many, True)
        number = None if kind in _NO_NUMBER else value
        if number and (many or kind is Kind.DECIMAL):
            number = add("n", ColumnType.DOUBLE, many, True)
        words = add("w", ColumnType.WORDS, many, False) if path.field.has_words else None
        pieces = add("c", ColumnType.KEYWORD, True, False) if kind is Kind.TEXT else None
        return Place(path, CODECS[kind], value, number, words, pieces)

    def document(self, record: Record, form: SerializedRow) -> IndexDocument:
        """What to index for a record and its form, as `_forms.documents` leaves and gives them."""
        return IndexDocument(form["_pk"], dump_source(form), self.values(record))

    def values(self, record: Record) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for name, column, encode, words, place in self._plain:
            if (value := record[name]) is None or (encoded := encode(value)) is None:
                continue
            values[column] = encoded
            if words:
                values[words] = " ".join(tokens(value))
            if encoded is not value and place.chunks:
                _add_values(values, place, [value])
        for read, place in self._others:
            if found := read(record):
                _add_values(values, place, found)
        return values

    def lower(self, query: Query) -> Query:
        """The query in columns. Its sort ends with the key, or is empty for relevance then key."""
        where = self.lower_condition(query.where)
        if not query.sort and _is_ranked(where):
            return Query(where, (), query.start, query.limit)
        sorts: dict[str, Sort] = {}
        for name, descending in (*query.sort, Sort(self.schema.pk.name)):
            column = self.places[name].value
            sorts.setdefault(column, Sort(column, descending))
            if column == self.key_column:
                break
        return Query(where, tuple(sorts.values()), query.start, query.limit)

    def lower_condition(self, where: Condition) -> Condition:
        return rewrite(where, self._lower_leaf)

    def _lower_leaf(self, leaf: Leaf) -> Condition:
        place = self.places[leaf.field]
        encode = place.codec.encode
        if isinstance(leaf, In):
            return In(place.value, tuple(map(encode, leaf.values))) if leaf.values else NOTHING
        if isinstance(leaf, Range):
            lower, upper = (
                None if end is None else encode(end) for end in (leaf.lower, leaf.upper)
            )
            return Range(place.value, lower, upper, leaf.include_lower, leaf.include_upper)
        if isinstance(leaf, Exists):
            return Exists(place.value)
        if isinstance(leaf, StartsWith | Contains):
            return _lower_part(place, leaf)
        return _lower_words(place, leaf)


def _is_plain(place: Place) -> bool:
    path = place.path
    is_own = not path.through and not path.many and not isinstance(path.field, Relationship)
    return is_own and place.number in (None, place.value)


def _reader(path: Path) -> Callable[[Record], list[Any]]:
    """A function that gives every non-null value of a record at this path."""
    field, name = path.field, path.field.name
    key_name = field.target.pk.name if isinstance(field, Relationship) else None

    def read(record: Record) -> list[Any]:
        rows = [record]
        for step in path.through:
            rows = [member for row in rows for member in members(step, row[step.name])]
        found = [value for row in rows for value in members(field, row[name]) if value is not None]
        if key_name and found and isinstance(found[0], dict):  # embedded in place of their keys
            return [member[key_name] for member in found]
        return found

    return read


def _add_values(values: dict[str, Any], place: Place, found: list[Any]) -> None:
    encoded = [value for value in map(place.codec.encode, found) if value is not None]
    columns = {place.value: list(dict.fromkeys(encoded))}
    if place.number and place.number != place.value:
        numbers = found if place.path.field.kind is Kind.DECIMAL else encoded
        columns[place.number] = [n for n in map(encode_float, numbers) if n is not None]
    if place.words:
        columns[place.words] = [" ".join(tokens(text)) for text in found]
    for column, items in columns.items():
        if items:
            values[column] = items if place.path.many else items[0]
    if place.chunks and any(map(is_long, found)):
        values[place.chunks] = [_HAS_CHUNKS, *(piece for text in found for piece in chunks(text))]


def _lower_part(place: Place, leaf: StartsWith | Contains) -> Condition:
    if not leaf.text:
        return Exists(place.value)
    if len(leaf.text) > MAX_NEEDLE:
        raise _too_much(leaf, f"the text to look for may have at most {MAX_NEEDLE} characters")
    if isinstance(leaf, StartsWith) or not place.chunks:
        return type(leaf)(place.value, leaf.text)
    # A long value's keyword lacks its end, and has a hash in which a needle might turn up.
    is_short = Not(In(place.chunks, (_HAS_CHUNKS,)))
    return Or(
        (And((Contains(place.value, leaf.text), is_short)), Contains(place.chunks, leaf.text))
    )


def _lower_words(place: Place, leaf: WordCondition) -> Condition:
    if place.words is None:
        return NOTHING
    if isinstance(leaf, Phrase):
        if not leaf.tokens:
            return NOTHING
        gaps = len(leaf.tokens) - 1
        if gaps and (leaf.slop > MAX_SLOP or math.comb(leaf.slop + gaps, gaps) > _MAX_ARRANGEMENTS):
            raise _too_much(leaf, f"~{leaf.slop} is too loose for a phrase of {gaps + 1} words")
        return Phrase(place.words, leaf.tokens, leaf.slop, leaf.boost)
    return dataclasses.replace(leaf, field=place.words)


def _too_much(leaf: Leaf, reason: str) -> Exception:
    return errors.bad_request([errors.Problem("querystring", leaf.field, reason)])


def _is_ranked(where: Condition) -> bool:
    """Whether some word condition, outside any `Not`, gives the matches a relevance."""
    if isinstance(where, And | Or):
        return any(map(_is_ranked, where.parts))
    return isinstance(where, WordCondition)
