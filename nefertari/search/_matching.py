"""Lowered conditions, answered for a few rows in memory exactly as an index would."""

import operator
from collections.abc import Callable
from typing import Any

from nefertari.query import (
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
    Range,
    StartsWith,
    Wildcard,
    leaves,
)
from nefertari.search._pending import MustWait

#: The values of each row's columns, as `Layout.values` gives them.
Rows = dict[int, dict[str, Any]]


def matching(condition: Condition, rows: Rows) -> Rows:
    """The rows that meet the condition. Raises MustWait if that hangs on a pattern."""
    if not rows:
        return rows
    if isinstance(condition, And):
        for part in sorted(condition.parts, key=_has_pattern):
            rows = matching(part, rows)
        return rows
    if isinstance(condition, Or):
        return {n: row for part in condition.parts for n, row in matching(part, rows).items()}
    if isinstance(condition, Not):
        excluded = matching(condition.part, rows)
        return {n: row for n, row in rows.items() if n not in excluded}
    holds, column = _test(condition), condition.field
    return {
        n: row
        for n, row in rows.items()
        if (value := row.get(column)) is not None
        and (any(map(holds, value)) if type(value) is list else holds(value))
    }


def _has_pattern(condition: Condition) -> bool:
    return any(isinstance(leaf, Wildcard | Fuzzy) for leaf in leaves(condition))


def _test(leaf: Leaf) -> Callable[[Any], bool]:
    match leaf:
        case Phrase(tokens=tokens, slop=slop):
            return lambda text: tokens[0] in text and _has_phrase(text.split(" "), tokens, slop)
        case In(values=values):
            return frozenset(values).__contains__
        case Range():
            return _within(leaf)
        case Exists():
            return lambda value: True
        case StartsWith(text=start):
            return lambda value: value.startswith(start)
        case Contains(text=part):
            return lambda value: part in value
    # Python's regular expressions can take exponential time over a client's pattern.
    raise MustWait


def _within(span: Range) -> Callable[[Any], bool]:
    above = operator.ge if span.include_lower else operator.gt
    below = operator.le if span.include_upper else operator.lt
    return lambda value: (
        (span.lower is None or above(value, span.lower))
        and (span.upper is None or below(value, span.upper))
    )


def _has_phrase(words: list[str], tokens: tuple[str, ...], slop: int) -> bool:
    for start, word in enumerate(words):
        if word == tokens[0]:
            rest = iter(words[start + 1 : start + len(tokens) + slop])
            if all(token in rest for token in tokens[1:]):
                return True
    return False
