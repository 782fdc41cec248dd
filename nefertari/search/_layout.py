"""A model's index columns, and the translation of rows and queries into them."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from typing_extensions import assert_never

from nefertari import errors
from nefertari.backend._serialization import SerializedRow, dump_source, members
from nefertari.fields import Relationship
from nefertari.query import (
    NOTHING,
    And,
    Condition,
    Contains,
    Exists,
    Fuzzy,
    In,
    Leaf,
    Not,
    Or,
    Phrase,
    Query,
    Range,
    Sort,
    StartsWith,
    Wildcard,
    WordCondition,
    rewrite,
)
from nefertari.query._analysis import tokens
from nefertari.schema import Path, Record, Schema, per_schema
from nefertari.search._layout_fingerprint import fingerprint
from nefertari.search._layout_values import (
    CODECS,
    MAX_NEEDLE,
    Arithmetic,
    Category,
    ColumnType,
    ValueCodec,
    chunks,
    encode_float,
    is_long,
)

__all__ = [
    "FORMAT",
    "MAX_SLOP",
    "ColumnType",
    "IndexColumn",
    "IndexDocument",
    "IndexLayout",
    "IndexedField",
    "is_ranked",
]

#: Raise it whenever the same record would be stored differently, here or in a back end.
FORMAT = 1

#: A back end keeps more positions than this between the values of a WORDS column.
MAX_SLOP = 20
#: The embedded index tries each way of spreading a phrase's slop between its tokens.
_MAX_ARRANGEMENTS = 2000

#: Among a row's chunks whenever it has any. It contains no needle.
_HAS_CHUNKS = ""
_UNSAFE = re.compile("[^A-Za-z0-9_]")


class IndexColumn(NamedTuple):
    """One field of the back end's own schema."""

    #: A letter, then ASCII letters, digits, `_` and `-`.
    name: str
    type: ColumnType
    #: Whether a document's value is a list, which is never empty.
    many: bool
    #: Whether sorts, aggregations, `Range` and `Exists` may name it (doc values, a fast field).
    has_values: bool


class IndexDocument(NamedTuple):
    """What a back end stores for one row."""

    #: `Schema.key_text`.
    key: str
    #: The serialized row as JSON, which searches return.
    source: bytes
    #: By column name. A column without a value is left out.
    values: dict[str, Any]


class IndexedField(NamedTuple):
    """The columns that hold one field of the model, or of a nested model."""

    path: Path
    codec: ValueCodec
    #: The exact values, each once in a row.
    value: str
    #: What sums and averages read: `value` itself where that will do. None for text.
    number: str | None
    words: str | None
    #: Only in rows with a long text: all their values in overlapping pieces.
    chunks: str | None


class IndexLayout:
    """The columns of one model's index. Get it with `IndexLayout.of(schema)`.

    A lowered condition names columns and holds encoded values. `StartsWith` and `Contains` name a
    KEYWORD column and have some text; word conditions name a WORDS column.
    """

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self.columns: dict[str, IndexColumn] = {}
        #: By path name.
        self.fields = {
            name: self._add_field(path)
            for name, path in schema.paths.items()
            if path.is_indexed or name == schema.pk.name
        }
        #: The same, by the column of their exact values.
        self.by_column = {indexed.value: indexed for indexed in self.fields.values()}
        #: The column of the primary key, which every document has.
        self.key_column = self.fields[schema.pk.name].value
        described = [
            (name, indexed.path.field.kind.value, indexed.path.many, indexed.words)
            for name, indexed in self.fields.items()
        ]
        has_words = any(indexed.words for indexed in self.fields.values())
        self.fingerprint = fingerprint(schema, described, has_words)
        # Most fields hold one value of their own, and a rebuild spends its time on those.
        self._plain = [
            (name, indexed.value, indexed.codec.encode, indexed.words, indexed)
            for name, indexed in self.fields.items()
            if _is_plain(indexed)
        ]
        self._others = [
            (_reader(indexed.path), indexed)
            for indexed in self.fields.values()
            if not _is_plain(indexed)
        ]

    @staticmethod
    def of(schema: Schema) -> "IndexLayout":
        return _layout_of(schema)

    def _add_field(self, path: Path) -> IndexedField:
        stem = _UNSAFE.sub(lambda found: f"-{ord(found[0]):x}-", path.name)

        def add(role: str, column_type: ColumnType, many: bool, has_values: bool) -> str:
            name = f"{role}_{stem}"
            self.columns[name] = IndexColumn(name, column_type, many, has_values)
            return name

        codec, many = CODECS[path.field.kind], path.many
        value = add("v", codec.type, many, True)
        number = value if codec.arithmetic else None
        if number and (many or codec.arithmetic is Arithmetic.DECIMAL):
            number = add("n", ColumnType.DOUBLE, many, True)
        words = add("w", ColumnType.WORDS, many, False) if path.field.has_words else None
        pieces = (
            add("c", ColumnType.KEYWORD, True, False) if codec.category is Category.TEXT else None
        )
        return IndexedField(path, codec, value, number, words, pieces)

    def document(self, record: Record, serialized: SerializedRow) -> IndexDocument:
        """The index document of a record, once `serialize_records` has embedded its nested rows."""
        return IndexDocument(serialized["_pk"], dump_source(serialized), self.values(record))

    def values(self, record: Record) -> dict[str, Any]:
        """A record's encoded values, by column."""
        values: dict[str, Any] = {}
        for name, column, encode, words, indexed in self._plain:
            if (value := record[name]) is None or (encoded := encode(value)) is None:
                continue
            values[column] = encoded
            if words:
                values[words] = " ".join(tokens(value))
            if encoded is not value and indexed.chunks:
                _add_values(values, indexed, [value])
        for read, indexed in self._others:
            if found := read(record):
                _add_values(values, indexed, found)
        return values

    def lower(self, query: Query) -> Query:
        """The query in columns. Its sort ends with the key, or is empty for relevance then key."""
        where = self.lower_condition(query.where)
        if not query.sort and is_ranked(where):
            return Query(where, (), query.start, query.limit)
        sorts: dict[str, Sort] = {}
        for name, descending in (*query.sort, Sort(self.schema.pk.name)):
            column = self.fields[name].value
            sorts.setdefault(column, Sort(column, descending))
            if column == self.key_column:
                break
        return Query(where, tuple(sorts.values()), query.start, query.limit)

    def lower_condition(self, where: Condition) -> Condition:
        return rewrite(where, self._lower_leaf)

    def _lower_leaf(self, leaf: Leaf) -> Condition:
        indexed = self.fields[leaf.field]
        encode = indexed.codec.encode
        match leaf:
            case In(values=values):
                return In(indexed.value, tuple(map(encode, values))) if values else NOTHING
            case Range():
                lower, upper = (
                    None if end is None else encode(end) for end in (leaf.lower, leaf.upper)
                )
                return Range(indexed.value, lower, upper, leaf.include_lower, leaf.include_upper)
            case Exists():
                return Exists(indexed.value)
            case StartsWith() | Contains():
                return _lower_substring(indexed, leaf)
            case Phrase():
                return _lower_phrase(indexed.words, leaf) if indexed.words else NOTHING
            case Wildcard() | Fuzzy():
                return dataclasses.replace(leaf, field=indexed.words) if indexed.words else NOTHING
            case _:
                assert_never(leaf)


@per_schema
def _layout_of(schema: Schema) -> IndexLayout:
    return IndexLayout(schema)


def _is_plain(indexed: IndexedField) -> bool:
    path = indexed.path
    is_own = not path.through and not path.many and not isinstance(path.field, Relationship)
    return is_own and indexed.number in (None, indexed.value)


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


def _add_values(values: dict[str, Any], indexed: IndexedField, found: list[Any]) -> None:
    encoded = [value for value in map(indexed.codec.encode, found) if value is not None]
    columns = {indexed.value: list(dict.fromkeys(encoded))}
    if indexed.number and indexed.number != indexed.value:
        numbers = found if indexed.codec.arithmetic is Arithmetic.DECIMAL else encoded
        columns[indexed.number] = [n for n in map(encode_float, numbers) if n is not None]
    if indexed.words:
        columns[indexed.words] = [" ".join(tokens(text)) for text in found]
    for column, items in columns.items():
        if items:
            values[column] = items if indexed.path.many else items[0]
    if indexed.chunks and any(map(is_long, found)):
        values[indexed.chunks] = [_HAS_CHUNKS, *(piece for text in found for piece in chunks(text))]


def _lower_substring(indexed: IndexedField, leaf: StartsWith | Contains) -> Condition:
    if not leaf.text:
        return Exists(indexed.value)
    if len(leaf.text) > MAX_NEEDLE:
        raise _too_complex(leaf, f"the text to look for may have at most {MAX_NEEDLE} characters")
    if isinstance(leaf, StartsWith) or not indexed.chunks:
        return type(leaf)(indexed.value, leaf.text)
    # A long value's keyword lacks its end, and has a hash in which a needle might turn up.
    is_short = Not(In(indexed.chunks, (_HAS_CHUNKS,)))
    return Or(
        (And((Contains(indexed.value, leaf.text), is_short)), Contains(indexed.chunks, leaf.text))
    )


def _lower_phrase(column: str, leaf: Phrase) -> Condition:
    if not leaf.tokens:
        return NOTHING
    gaps = len(leaf.tokens) - 1
    if gaps and (leaf.slop > MAX_SLOP or math.comb(leaf.slop + gaps, gaps) > _MAX_ARRANGEMENTS):
        raise _too_complex(leaf, f"~{leaf.slop} is too loose for a phrase of {gaps + 1} words")
    return Phrase(column, leaf.tokens, leaf.slop, leaf.boost)


def _too_complex(leaf: Leaf, reason: str) -> Exception:
    return errors.bad_request([errors.Problem("querystring", leaf.field, reason)])


def is_ranked(where: Condition) -> bool:
    """Whether some word condition, outside any `Not`, gives the matches a relevance."""
    if isinstance(where, And | Or):
        return any(map(is_ranked, where.parts))
    return isinstance(where, WordCondition)
