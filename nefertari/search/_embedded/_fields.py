"""Columns as Tantivy fields."""

from collections.abc import Iterable
from typing import Any

import tantivy
from typing_extensions import assert_never

from nefertari.search._embedded._places import cell_terms
from nefertari.search._layout import MAX_SLOP, ColumnType, IndexColumn, IndexDocument

#: The key text, by which a document is replaced and deleted.
KEY = "key"
SOURCE = "source"
#: A number for each version of each document, spread evenly below SERIALS.
SERIAL = "serial"
SERIALS = 2**63

_WORDS = "words"
_INDEX_OPTIONS = {"documents": "basic", "frequencies": "freq", "positions": "position"}
# The analyser drops these and keeps their positions, so that no phrase spans two values.
_FILLER = "|"
_VALUE_GAP = f" {_FILLER}" * (MAX_SLOP + 1) + " "


def to_term(keyword: str) -> str:
    """A keyword as hex digits, which keep its order.

    Tantivy has ranges over text only in its query language, where no escape covers every character.
    """
    return "x" + keyword.encode().hex()


def from_term(term: str) -> str:
    return bytes.fromhex(term[1:]).decode()


def to_value(term: Any) -> Any:
    """What a sort gives for a column of any type, as the layout encoded it."""
    return from_term(term) if isinstance(term, str) else term


def build_schema(columns: Iterable[IndexColumn], key_column: str) -> tantivy.Schema:
    builder = tantivy.SchemaBuilder()
    builder.add_text_field(KEY, stored=True, tokenizer_name="raw", index_option="basic")
    builder.add_bytes_field(SOURCE, stored=True)
    builder.add_integer_field(SERIAL, fast=True)
    for name, column_type, _, has_values, postings in columns:
        if column_type is ColumnType.WORDS:
            tokenizer = _WORDS if postings == "positions" else "whitespace"
            builder.add_text_field(name, False, False, tokenizer, _INDEX_OPTIONS[postings])
        elif column_type is ColumnType.KEYWORD:
            builder.add_text_field(name, name == key_column, has_values, "raw", "basic")
        elif column_type is ColumnType.INTEGER:
            builder.add_integer_field(name, indexed=True, fast=has_values)
        elif column_type is ColumnType.DOUBLE:
            builder.add_float_field(name, indexed=True, fast=has_values)
        elif column_type is ColumnType.POINT:
            builder.add_text_field(name, False, False, "whitespace", "basic")
        else:
            assert_never(column_type)
    return builder.build()


def prepare(index: tantivy.Index) -> tantivy.Index:
    """Set what Tantivy does not store with an index."""
    words = tantivy.TextAnalyzerBuilder(tantivy.Tokenizer.whitespace())
    index.register_tokenizer(
        _WORDS, words.filter(tantivy.Filter.custom_stopword([_FILLER])).build()
    )
    index.config_reader("manual")
    return index


class DocumentConverter:
    """Makes Tantivy documents. A rebuild spends much of its time here."""

    def __init__(self, columns: Iterable[IndexColumn]) -> None:
        self._adders = {column.name: _adder(column) for column in columns}

    def __call__(self, document: IndexDocument, serial: int) -> tantivy.Document:
        converted = tantivy.Document()
        converted.add_text(KEY, document.key)
        converted.add_bytes(SOURCE, document.source)
        converted.add_integer(SERIAL, serial)
        adders = self._adders
        for name, value in document.values.items():
            adders[name](converted, name, value)
        return converted


def _adder(column: IndexColumn) -> Any:
    add: Any = {
        ColumnType.KEYWORD: _add_keyword,
        ColumnType.INTEGER: tantivy.Document.add_integer,
        ColumnType.DOUBLE: tantivy.Document.add_float,
        ColumnType.WORDS: tantivy.Document.add_text,
        ColumnType.POINT: lambda document, name, point: document.add_text(name, cell_terms(point)),
    }[column.type]
    if not column.many:
        return add
    if column.type is ColumnType.WORDS:
        return lambda document, name, values: add(document, name, _VALUE_GAP.join(values))

    def add_each(document: tantivy.Document, name: str, values: list[Any]) -> None:
        for value in values:
            add(document, name, value)

    return add_each


def _add_keyword(document: tantivy.Document, name: str, keyword: str) -> None:
    document.add_text(name, "x" + keyword.encode().hex())  # `to_term`, without the call
