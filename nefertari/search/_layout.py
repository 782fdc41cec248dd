"""A model's index columns, and the translation of rows and queries into them."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

from typing_extensions import assert_never

from nefertari import errors
from nefertari._core.defaults import DEFAULTS, V1_1
from nefertari._core.settings import Setting, count
from nefertari.backend._serialization import SerializedRow, dump_source, members
from nefertari.fields import CountField, Relationship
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
    all_of,
    rewrite,
)
from nefertari.query._analysis import alphabetical_form
from nefertari.query._languages import LANGUAGE, language_of
from nefertari.query._nodes import AtKey, DistanceSort, Near, Neighbour, Search, Within
from nefertari.query._search_text import semantic_fields, split_search
from nefertari.schema import Path, Record, Schema, per_schema
from nefertari.search import _layout_dicts
from nefertari.search._layout_fingerprint import fingerprint
from nefertari.search._layout_points import PointColumns, lower_place
from nefertari.search._layout_text import TextAnalyser, TextColumns
from nefertari.search._layout_values import (
    CODECS,
    MAX_NEEDLE,
    TEXT_ID,
    UNEMBEDDED,
    Arithmetic,
    Category,
    ColumnType,
    ValueCodec,
    chunks,
    encode_float,
    is_long,
)
from nefertari.search._ranking import Ranking, SearchColumns
from nefertari.search._scoring import RankedQuery, condition_of
from nefertari.search._settings import EMBEDDING_MODEL

if TYPE_CHECKING:
    from nefertari.search._semantic._columns import SemanticColumns

__all__ = [
    "FORMAT",
    "MAX_SLOP",
    "ColumnType",
    "IndexColumn",
    "IndexDocument",
    "IndexLayout",
    "IndexedField",
    "LayoutOptions",
    "TooLarge",
    "is_ranked",
]

#: Raise it whenever the same record would be stored differently, here or in a back end.
FORMAT = 2
#: Format 2 only added columns, so a generation of these can serve while its successor is built.
READABLE_FORMATS = (1, 2)

#: Unset, it follows `nefertari.defaults`.
MAX_TEXT_LENGTH = Setting[int | None]("search.max_text_length", None, count)
_USUAL_TEXT_LENGTH = 1_000_000
#: Indexing a longer list takes gigabytes, so its row is parked. The default row limit is half this.
MAX_VALUES = 500_000

#: A back end keeps more positions than this between the values of a WORDS column.
MAX_SLOP = 20
#: The embedded index tries each way of spreading a phrase's slop between its tokens.
_MAX_ARRANGEMENTS = 2000

#: Among a row's chunks whenever it has any. It contains no needle.
_HAS_CHUNKS = ""
_RELATED = (Relationship, CountField)
_UNSAFE = re.compile("[^A-Za-z0-9_]")


Postings: TypeAlias = Literal["documents", "frequencies", "positions"]


class TooLarge(ValueError):
    """A row has more values than an index takes."""


class IndexColumn(NamedTuple):
    """One field of the back end's own schema."""

    #: A letter, then ASCII letters, digits, `_` and `-`.
    name: str
    type: ColumnType
    #: Whether a document's value is a list, which is never empty.
    many: bool
    #: Whether sorts, aggregations, `Range` and `Exists` may name it (doc values, a fast field).
    has_values: bool
    #: What a WORDS column records of each token. Phrases need positions, and BM25 frequencies.
    postings: Postings = "positions"


class LayoutOptions(NamedTuple):
    """What an app's settings add to its models' layouts."""

    #: `search.language`.
    language: str | None = None
    #: Whether text has a column for sorting it alphabetically.
    alphabetical: bool = False
    #: The characters of a field whose words and substrings are indexed, or 0 for all.
    text_length: int = 0
    #: `search.embedding_model`. Without it, `_semantic_fields` adds no columns.
    embedding_model: Any = None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "LayoutOptions":
        is_current = DEFAULTS(settings) >= V1_1
        if (text_length := MAX_TEXT_LENGTH(settings)) is None:
            text_length = _USUAL_TEXT_LENGTH if is_current else 0
        return cls(LANGUAGE(settings), is_current, text_length, EMBEDDING_MODEL(settings))


_PLAIN_OPTIONS = LayoutOptions()


class IndexDocument(NamedTuple):
    """What a back end stores for one row."""

    #: `Schema.key_text`.
    key: str
    #: The serialized row as JSON, which searches return.
    source: bytes
    #: By column name. A column without a value is left out.
    values: dict[str, Any]
    #: The unit vector of the text in `TEXT_ID` as little-endian float32, if it has one.
    vector: bytes = b""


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
    #: None unless the values are text.
    analyser: TextAnalyser | None = None

    @property
    def order(self) -> str | None:
        """The column for an alphabetical sort."""
        return self.analyser.columns.order if self.analyser else None


class IndexLayout:
    """The columns of one model's index. Get it with `IndexLayout.of`.

    A lowered condition names columns and holds encoded values. `StartsWith` and `Contains` name a
    KEYWORD column and have some text; word conditions name a WORDS column. `Near` and a
    `DistanceSort` name a point's own column, from which `PointColumns` gives the others.
    """

    def __init__(self, schema: Schema, options: LayoutOptions) -> None:
        self.schema = schema
        self._options = options
        self.columns: dict[str, IndexColumn] = {}
        #: By path name.
        self.fields = {
            name: self._add_field(path)
            for name, path in schema.paths.items()
            if path.is_indexed or name == schema.pk.name
        }
        #: The column of each dict that is filtered by key.
        self.dicts = {
            name: self._add_column("d", name, ColumnType.KEYWORD, True, True)
            for name, field in schema.fields.items()
            if field.is_filtered_by_key and name not in schema.hidden
        }
        #: `fields`, by the column of their exact values, and by that of their order.
        self.by_column = {indexed.value: indexed for indexed in self.fields.values()}
        self.by_column.update((each.order, each) for each in self.fields.values() if each.order)
        self.search_columns = {
            name: SearchColumns(text.words, text.forms, text.stems)
            for name, indexed in self.fields.items()
            if indexed.analyser and (text := indexed.analyser.columns).words and text.forms
        }
        #: The column of the primary key, which every document has.
        self.key_column = self.fields[schema.pk.name].value
        described = [
            (name, indexed.path.field.kind.value, indexed.path.many, indexed.words, indexed.order)
            for name, indexed in self.fields.items()
        ]
        analysers = {
            name: f"{indexed.analyser.version} {options.text_length}"
            for name, indexed in self.fields.items()
            if indexed.analyser
        }
        analysers.update(dict.fromkeys(self.dicts, f"dict {_layout_dicts.VERSION}"))
        self.semantic = self._add_semantic_columns()
        if self.semantic:
            analysers["_semantic_fields"] = self.semantic.version
        has_words = any(indexed.words for indexed in self.fields.values())
        self.fingerprint = fingerprint(schema, described, has_words, analysers)
        # Most fields hold one value of their own, and a rebuild spends its time on those.
        self._plain = [
            (name, indexed.value, indexed.codec.encode, indexed.analyser, indexed)
            for name, indexed in self.fields.items()
            if _is_plain(indexed)
        ]
        self._others = [
            (_reader(indexed.path), indexed)
            for indexed in self.fields.values()
            if not _is_plain(indexed)
        ]

    @staticmethod
    def of(schema: Schema, options: LayoutOptions = _PLAIN_OPTIONS) -> "IndexLayout":
        return _layout_of(schema, options)

    def _add_column(self, role: str, field_name: str, column_type: ColumnType, *traits: Any) -> str:
        stem = _UNSAFE.sub(lambda found: f"-{ord(found[0]):x}-", field_name)
        name = f"{role}_{stem}"
        self.columns[name] = IndexColumn(name, column_type, *traits)
        return name

    def _add_semantic_columns(self) -> "SemanticColumns | None":
        if self._options.embedding_model is None or not semantic_fields(self.schema):
            return None
        from nefertari.search._semantic._columns import SemanticColumns

        for name in (TEXT_ID, UNEMBEDDED):
            self.columns[name] = IndexColumn(name, ColumnType.INTEGER, False, True)
        return SemanticColumns(self.schema, self._options.embedding_model)

    def _add_field(self, path: Path) -> IndexedField:
        def add(role: str, column_type: ColumnType, *traits: Any) -> str:
            return self._add_column(role, path.name, column_type, *traits)

        codec, many = CODECS[path.field.kind], path.many
        value = add("v", codec.type, many, True)
        number = value if codec.arithmetic else None
        if number and (many or codec.arithmetic is Arithmetic.DECIMAL):
            number = add("n", ColumnType.DOUBLE, many, True)
        for name, kind in PointColumns.of(value).types().items() if path.field.is_point else ():
            self.columns[name] = IndexColumn(name, kind, False, True)
        if codec.category is not Category.TEXT:
            return IndexedField(path, codec, value, number, None, None)
        field = path.field
        is_searched = field.has_words and field.name in field.schema.shown
        language = language_of(field, self._options.language) if is_searched else None
        is_sorted = self._options.alphabetical and not many
        text = TextColumns(
            add("w", ColumnType.WORDS, many, False) if field.has_words else None,
            add("f", ColumnType.WORDS, False, False, "documents") if is_searched else None,
            add("s", ColumnType.WORDS, False, False, "frequencies") if language else None,
            add("o", ColumnType.KEYWORD, False, True) if is_sorted else None,
        )
        analyser = TextAnalyser(text, language, field.text_options.get("html", False))
        pieces = add("c", ColumnType.KEYWORD, True, False)
        return IndexedField(path, codec, value, number, text.words, pieces, analyser)

    def document(self, record: Record, serialized: SerializedRow) -> IndexDocument:
        """The index document of a record, once `serialize_records` has embedded its nested rows."""
        values = self.values(record)  # first, since it refuses a huge row
        return IndexDocument(serialized["_pk"], dump_source(serialized), values)

    def values(self, record: Record) -> dict[str, Any]:
        """A record's encoded values, by column. Raises TooLarge."""
        values: dict[str, Any] = {}
        for name, column, encode, analyser, indexed in self._plain:
            if (value := record[name]) is None:
                continue
            if analyser is None:
                if (encoded := encode(value)) is not None:
                    values[column] = encoded
            elif len(value) <= MAX_NEEDLE:  # short enough to be its own encoding
                values[column] = value
                values.update(analyser.one(value))
            else:
                _add_values(values, indexed, [value], self._options.text_length)
        for read, indexed in self._others:
            if found := read(record):
                _add_values(values, indexed, found, self._options.text_length)
        for name, column in self.dicts.items():
            if terms := _layout_dicts.dict_terms(record[name]):
                _check_length(name, terms)
                values[column] = terms
        if self.semantic:
            values.update(self.semantic.values(record))
        return values

    def lower(self, query: Query, popular: Condition | None = None) -> Query:
        """The query in columns. Its sort ends with the key, or is empty for relevance then key.

        A search without a sort becomes a `RankedQuery`. `popular` is `Ranking`'s.
        """
        search, rest = (None, query.where) if query.sort else split_search(query.where)
        if search is not None and not search.has_neighbours:
            where = self.lower_condition(rest)
            ties = self._lower_sort([Sort(search.rank_by, True)] if search.rank_by else [], False)
            if not search.words:
                return Query(where, ties, query.start, query.limit)
            ranking = self._ranking(search, popular and self.lower_condition(popular))
            scoring = ranking.scoring(is_ranked=query.limit != 0)
            return RankedQuery(where, (), query.start, query.limit, scoring=scoring, ties=ties)
        where = self.lower_condition(query.where)
        if not query.sort and is_ranked(where):
            return Query(where, (), query.start, query.limit)
        sorts = self._lower_sort(query.sort, query.alphabetical)
        return Query(where, sorts, query.start, query.limit)

    def sort_columns(self, keys: Sequence[Sort], alphabetical: bool) -> tuple[Sort, ...]:
        """The sort keys in columns, up to the primary key if that is among them."""
        sorts: dict[str, Sort] = {}
        for key in keys:
            indexed, descending = self.fields[key.field], key.descending
            if isinstance(key, DistanceSort):
                sorts[indexed.value] = DistanceSort(indexed.value, descending, key.origin)
            if alphabetical and indexed.order:
                sorts.setdefault(indexed.order, Sort(indexed.order, descending))
            sorts.setdefault(indexed.value, Sort(indexed.value, descending))
            if indexed.value == self.key_column:
                break
        return tuple(sorts.values())

    def sort_value(self, column: str, value: Any) -> Any:
        """What a field's value, which may be None, sorts by in one of the field's columns."""
        if value is None:
            return None
        indexed = self.by_column[column]
        return alphabetical_form(value) if column == indexed.order else indexed.codec.encode(value)

    def _lower_sort(self, keys: Sequence[Sort], alphabetical: bool) -> tuple[Sort, ...]:
        sorts = self.sort_columns(keys, alphabetical)
        is_total = sorts and sorts[-1].field == self.key_column
        return sorts if is_total else (*sorts, Sort(self.key_column))

    def _ranking(self, search: Search, popular: Condition | None = None) -> Ranking:
        return Ranking(search, self.search_columns, self.lower_condition, popular)

    def lower_after(self, query: Query, after: Condition) -> Condition:
        """A cursor's condition in columns, comparing text in the query's own order."""
        names = {key.field for key in query.sort} if query.alphabetical else ()

        def lower(leaf: Leaf) -> Condition:
            order = self.fields[leaf.field].order if leaf.field in names else None
            if order and isinstance(leaf, StartsWith):
                start = alphabetical_form(leaf.text)
                return StartsWith(order, start) if start else Exists(order)
            if not order or not isinstance(leaf, Range):
                return self._lower_leaf(leaf)
            ends = [
                None if end is None else alphabetical_form(end) for end in (leaf.lower, leaf.upper)
            ]
            tied = In(order, tuple(end for end in ends if end is not None))
            beyond = Range(order, ends[0], ends[1], False, False)
            return Or((beyond, And((tied, self._lower_leaf(leaf)))))

        return rewrite(after, lower)

    def lower_condition(self, where: Condition) -> Condition:
        return rewrite(where, self._lower_leaf)

    def lower_neighbours(self, neighbours: Sequence[Neighbour]) -> Condition:
        """These rows, unless their text has changed since they were found."""
        if not neighbours:
            return NOTHING
        keys = In(self.schema.pk.name, tuple(each.key for each in neighbours))
        return all_of([self._lower_leaf(keys), In(TEXT_ID, tuple({n.text_id for n in neighbours}))])

    def _lower_search(self, search: Search) -> Condition:
        meaning, near = search.meaning, None
        if meaning and meaning.neighbours is not None:
            near = self.lower_neighbours(meaning.neighbours)
            if meaning.mode == "semantic":
                return near
        words = condition_of(self._ranking(search).scoring(is_ranked=False))
        return words if near is None else Or((words, near))

    def _lower_leaf(self, leaf: Leaf) -> Condition:
        if isinstance(leaf, AtKey):
            return _layout_dicts.lower_at_key(self.dicts[leaf.field], leaf)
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
            case Near() | Within():
                return lower_place(indexed.value, leaf)
            case Phrase():
                return _lower_phrase(indexed.words, leaf) if indexed.words else NOTHING
            case Wildcard() | Fuzzy():
                return dataclasses.replace(leaf, field=indexed.words) if indexed.words else NOTHING
            case Search():
                return self._lower_search(leaf)
            case _:
                assert_never(leaf)


@per_schema
def _layout_of(schema: Schema, options: LayoutOptions) -> IndexLayout:
    return IndexLayout(schema, options)


def _is_plain(indexed: IndexedField) -> bool:
    path = indexed.path
    is_own = not path.through and not path.many and not isinstance(path.field, _RELATED)
    return is_own and indexed.number in (None, indexed.value) and not path.field.is_point


def _reader(path: Path) -> Callable[[Record], list[Any]]:
    """A function that gives every non-null value of a record at this path."""
    field, name = path.field, path.field.name
    key_name = field.target.pk.name if isinstance(field, Relationship) else None

    def read(record: Record) -> list[Any]:
        rows = [record]
        for step in path.through:
            rows = [member for row in rows for member in members(step, row[step.name])]
        if isinstance(field, CountField):
            return [len(row[field.counted]) for row in rows]
        found = [value for row in rows for value in members(field, row[name]) if value is not None]
        if key_name and found and isinstance(found[0], dict):  # embedded in place of their keys
            return [member[key_name] for member in found]
        return found

    return read


def _check_length(name: str, values: list[Any]) -> None:
    if len(values) > MAX_VALUES:
        raise TooLarge(f"{name} has {len(values)} values, of at most {MAX_VALUES}")


def _add_values(
    values: dict[str, Any], indexed: IndexedField, found: list[Any], text_length: int
) -> None:
    _check_length(indexed.path.name, found)
    encoded = [value for value in map(indexed.codec.encode, found) if value is not None]
    columns = {indexed.value: list(dict.fromkeys(encoded))}
    if indexed.number and indexed.number != indexed.value:
        numbers = found if indexed.codec.arithmetic is Arithmetic.DECIMAL else encoded
        columns[indexed.number] = [n for n in map(encode_float, numbers) if n is not None]
    has_long = indexed.chunks and any(map(is_long, found))
    if has_long and text_length:
        starts = accumulate(map(len, found), initial=0)
        found = [text[: max(text_length - at, 0)] for text, at in zip(found, starts, strict=False)]
    if analyser := indexed.analyser:
        values.update(analyser.several(found) if indexed.path.many else analyser.one(found[0]))
    for column, items in columns.items():
        if items:
            values[column] = items if indexed.path.many else items[0]
    if indexed.path.field.is_point:
        values.update(PointColumns.of(indexed.value).values(found[0]))
    if indexed.chunks and has_long:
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
