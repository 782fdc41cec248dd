"""Compiles a `Query` to SQL text. Values are always parameters, never part of the text."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, get_args

import sqlalchemy as sa

from nefertari.fields import Field
from nefertari.query import (
    And,
    Condition,
    Contains,
    Exists,
    In,
    Leaf,
    Not,
    Or,
    Query,
    Range,
    Sort,
    StartsWith,
)
from nefertari.query._nodes import AtKey, DistanceSort, Near, Within, WordCondition
from nefertari_sqla import _places
from nefertari_sqla._dicts import key_source
from nefertari_sqla._kinds import KINDS, dump_json, item_codec, number_key, scalar_codec
from nefertari_sqla._sql_fragments import SQLFragments, ValueSource

_MAX_INLINE_VALUES = 32  # more values than this travel as one parameter
_MAX_CHAIN_LENGTH = 50  # SQLite limits the depth of an expression, and a chain counts as depth
_NO_LIMIT = 2**63 - 1


class SQLCompiler:
    """Compiles the parts of one statement, and collects its parameters in order."""

    def __init__(self, fragments: SQLFragments) -> None:
        self.fragments = fragments
        self.sqlite = fragments.sqlite
        self.params: list[Any] = []

    def bind(self, value: Any) -> str:
        self.params.append(value)
        return "?" if self.sqlite else "%s"

    def tail(self, query: Query) -> str:
        """Everything after FROM."""
        sql = f"WHERE {self.condition(query.where)} ORDER BY {self.order(query.sort)}"
        if query.limit is not None or query.start:
            limit = _NO_LIMIT if query.limit is None else min(query.limit, _NO_LIMIT)
            sql += f" LIMIT {self.bind(limit)} OFFSET {self.bind(min(query.start, _NO_LIMIT))}"
        return sql

    def order(self, sorts: Sequence[Sort]) -> str:
        key_name = self.fragments.schema.pk.name
        if all(sort.field != key_name for sort in sorts):
            sorts = (*sorts, Sort(key_name))
        terms = []
        for sort in sorts:
            source, descending = self.fragments.sources[sort.field], sort.descending
            term = self.fragments.ordered(source.field, source.value)
            if isinstance(sort, DistanceSort):
                term = _places.distance(term, sort.origin, self.sqlite, self.bind)
            if source.rows:
                term = f"(SELECT min({term}) FROM {source.rows} WHERE {source.join})"
            # NULLS LAST would keep an index from serving the sort.
            nulls = "" if source.is_never_null else " NULLS LAST"
            terms.append(f"{term} {'DESC' if descending else 'ASC'}{nulls}")
        return ", ".join(terms)

    def condition(self, node: Condition) -> str:
        if isinstance(node, And | Or):
            word, neutral = (" AND ", "1 = 1") if isinstance(node, And) else (" OR ", "1 = 0")
            return _chain(word, [self.condition(part) for part in node.parts]) or neutral
        if isinstance(node, Not):
            return f"(({self.condition(node.part)}) IS NOT TRUE)"
        return self.leaf(self.fragments.sources[node.field], node)

    def leaf(self, source: ValueSource, node: Leaf) -> str:
        if (compile_leaf := LEAF_COMPILERS[type(node)]) is None:
            raise TypeError(f"Only an index can answer {type(node).__name__}")
        test = compile_leaf(self, source, node)
        if source.owner:
            return (
                f"{self.fragments.key} IN (SELECT {source.owner} FROM {source.rows} WHERE {test})"
            )
        return f"EXISTS (SELECT 1 FROM {source.rows} WHERE {test})" if source.rows else test

    def position(self, source: ValueSource, text: str) -> str:
        """SQL for where `text` first occurs in the value, counted from 1."""
        find = "instr" if self.sqlite else "strpos"
        return f"{find}({self.fragments.ordered(source.field, source.value)}, {self.bind(text)})"

    def range_test(self, source: ValueSource, node: Range) -> str:
        field, value = source.field, source.value
        write: Callable[[Any], Any] | None
        if self.sqlite and KINDS[field.kind].needs_number_key and not source.is_item:
            value, write = f"nefertari_number({value})", number_key
        else:
            value = (
                value if source.is_item and self.sqlite else self.fragments.ordered(field, value)
            )
            write = self._writer(field, source.is_item)
        bounds = (
            (node.lower, ">=" if node.include_lower else ">"),
            (node.upper, "<=" if node.include_upper else "<"),
        )
        tests = [
            f"{value} {operator} {self.bind(write(bound) if write else bound)}"
            for bound, operator in bounds
            if bound is not None
        ]
        return _chain(" AND ", tests)

    def place_test(self, source: ValueSource, node: Near | Within) -> str:
        return _places.place_test(source.value, node, self.sqlite, self.bind)

    def _writer(self, field: Field, is_item: bool) -> Callable[[Any], Any] | None:
        if is_item and self.sqlite and KINDS[field.kind].rounds_in_json:
            return number_key
        return (item_codec if is_item else scalar_codec)(field, self.sqlite).write

    def in_clause(
        self, field: Field, value: str, values: Collection[Any], is_item: bool = False
    ) -> str:
        """SQL for "`value` is one of `values`"."""
        if not values:
            return "1 = 0"
        if KINDS[field.kind].is_collated and field.scalar.options.get("collation"):
            value = self.fragments.ordered(field, value)
        is_many = len(values) > _MAX_INLINE_VALUES
        write = self._writer(field, is_item)
        if is_many and self.sqlite and not is_item and KINDS[field.kind].rounds_in_json:
            value, write = f"nefertari_number({value})", number_key
        stored = [write(item) for item in values] if write else list(values)
        if is_many and not self.sqlite:
            return f"{value} = ANY({self.bind(stored)})"
        if is_many and KINDS[field.kind].fits_json:
            return f"{value} IN (SELECT value FROM json_each({self.bind(dump_json(stored))}))"
        return f"{value} IN ({', '.join(map(self.bind, stored))})"


class ClauseCompiler(SQLCompiler):
    """Compiles to a text clause for use inside a SQLAlchemy statement."""

    def __init__(self, fragments: SQLFragments) -> None:
        super().__init__(fragments)
        self._bound: list[sa.BindParameter[Any]] = []

    def bind(self, value: Any) -> str:
        name = f"nefertari_{len(self._bound)}"
        self._bound.append(sa.bindparam(name, value, type_=sa.types.NullType(), unique=True))
        return f":{name}"

    def clause(self, sql: str) -> sa.TextClause:
        sql = re.sub(r":(?!nefertari_\d)", r"\\:", sql)  # a quoted name may have a colon
        # SQLAlchemy doubles percent signs again.
        return sa.text(sql if self.sqlite else sql.replace("%%", "%")).bindparams(*self._bound)


#: None for the conditions that only an index can answer.
LEAF_COMPILERS: dict[type, Callable[[SQLCompiler, ValueSource, Any], str] | None] = {
    In: lambda self, source, node: self.in_clause(
        source.field, source.value, node.values, source.is_item
    ),
    Range: SQLCompiler.range_test,
    Exists: lambda self, source, node: f"{source.value} IS NOT NULL",
    StartsWith: lambda self, source, node: f"{self.position(source, node.text)} = 1",
    Contains: lambda self, source, node: f"{self.position(source, node.text)} > 0",
    Near: SQLCompiler.place_test,
    Within: SQLCompiler.place_test,
    AtKey: lambda self, source, node: self.leaf(
        key_source(source.value, node, self.sqlite, self.bind), node.test
    ),
    **dict.fromkeys(get_args(WordCondition)),
}


def _chain(word: str, parts: list[str]) -> str:
    while len(parts) > _MAX_CHAIN_LENGTH:
        starts = range(0, len(parts), _MAX_CHAIN_LENGTH)
        parts = [_chain(word, parts[start : start + _MAX_CHAIN_LENGTH]) for start in starts]
    return f"({word.join(parts)})" if len(parts) > 1 else "".join(parts)
