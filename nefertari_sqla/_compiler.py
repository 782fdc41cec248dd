"""From a Query to SQL text. Values are always parameters, never part of the text."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import sqlalchemy as sa

from nefertari.fields import Field, Kind
from nefertari.query import (
    And,
    Condition,
    Contains,
    Exists,
    In,
    Not,
    Or,
    Query,
    Range,
    Sort,
    StartsWith,
)
from nefertari_sqla._codecs import dump_json, item_codec, number_key, scalar_codec
from nefertari_sqla._sql_fragments import SQLFragments, ValueSource

_MAX_INLINE_VALUES = 32  # more values than this travel as one parameter
_MAX_CHAIN_LENGTH = 50  # SQLite limits the depth of an expression, and a chain counts as depth
_NO_LIMIT = 2**63 - 1
_NUMBER_KINDS = (Kind.DECIMAL, Kind.FLOAT)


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
        for name, descending in sorts:
            source = self.fragments.sources[name]
            term = self.fragments.ordered(source.field, source.value)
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
        source = self.fragments.sources[node.field]
        test = self._test(source, node)
        if source.owner:
            return (
                f"{self.fragments.key} IN (SELECT {source.owner} FROM {source.rows} WHERE {test})"
            )
        return f"EXISTS (SELECT 1 FROM {source.rows} WHERE {test})" if source.rows else test

    def _test(self, source: ValueSource, node: Condition) -> str:
        field, value = source.field, source.value
        if isinstance(node, In):
            return self.in_clause(field, value, node.values, source.is_item)
        if isinstance(node, Exists):
            return f"{value} IS NOT NULL"
        if isinstance(node, Range):
            return self._range(source, node)
        if isinstance(node, StartsWith | Contains):
            find = "instr" if self.sqlite else "strpos"
            place = f"{find}({self.fragments.ordered(field, value)}, {self.bind(node.text)})"
            return f"{place} = 1" if isinstance(node, StartsWith) else f"{place} > 0"
        raise TypeError(f"Only an index can answer {type(node).__name__}")

    def _range(self, source: ValueSource, node: Range) -> str:
        field, value = source.field, source.value
        write: Callable[[Any], Any] | None
        if self.sqlite and field.kind is Kind.DECIMAL and not source.is_item:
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

    def _writer(self, field: Field, is_item: bool) -> Callable[[Any], Any] | None:
        if is_item and self.sqlite and field.kind in _NUMBER_KINDS:
            return number_key
        return (item_codec if is_item else scalar_codec)(field, self.sqlite).write

    def in_clause(
        self, field: Field, value: str, values: Collection[Any], is_item: bool = False
    ) -> str:
        """SQL for "`value` is one of `values`"."""
        if not values:
            return "1 = 0"
        if field.kind is Kind.TEXT and field.scalar.options.get("collation"):
            value = self.fragments.ordered(field, value)
        is_many = len(values) > _MAX_INLINE_VALUES
        write = self._writer(field, is_item)
        if is_many and self.sqlite and not is_item and field.kind in _NUMBER_KINDS:
            value, write = f"nefertari_number({value})", number_key
        stored = [write(item) for item in values] if write else list(values)
        if is_many and not self.sqlite:
            return f"{value} = ANY({self.bind(stored)})"
        if is_many and field.kind is not Kind.BINARY:
            return f"{value} IN (SELECT value FROM json_each({self.bind(dump_json(stored))}))"
        return f"{value} IN ({', '.join(map(self.bind, stored))})"


class ClauseCompiler(SQLCompiler):
    """The same SQL as a clause of a SQLAlchemy statement."""

    def __init__(self, fragments: SQLFragments) -> None:
        super().__init__(fragments)
        self._bound: list[sa.BindParameter[Any]] = []

    def bind(self, value: Any) -> str:
        name = f"nefertari_{len(self._bound)}"
        self._bound.append(sa.bindparam(name, value, type_=sa.types.NullType(), unique=True))
        return f":{name}"

    def clause(self, sql: str) -> sa.TextClause:
        # SQLAlchemy doubles percent signs again.
        return sa.text(sql if self.sqlite else sql.replace("%%", "%")).bindparams(*self._bound)


def _chain(word: str, parts: list[str]) -> str:
    while len(parts) > _MAX_CHAIN_LENGTH:
        starts = range(0, len(parts), _MAX_CHAIN_LENGTH)
        parts = [_chain(word, parts[start : start + _MAX_CHAIN_LENGTH]) for start in starts]
    return f"({word.join(parts)})" if len(parts) > 1 else "".join(parts)
