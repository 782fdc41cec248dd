"""Search text as a condition on one model's fields."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import groupby, islice
from typing import TYPE_CHECKING, NamedTuple

from nefertari.fields._base import Invalid, shown
from nefertari.query import _syntax
from nefertari.query._dates import DateParser, Period
from nefertari.query._limits import Limits
from nefertari.query._names import PRESENCE, Permit, check_depth, filter_path, is_readable
from nefertari.query._nodes import (
    EVERYTHING,
    NOTHING,
    And,
    Condition,
    Contains,
    Exists,
    Not,
    Or,
    StartsWith,
    all_of,
    any_of,
    leaves,
)
from nefertari.query._syntax import (
    Between,
    Boosted,
    Fielded,
    Joined,
    Node,
    NotSyntax,
    Quoted,
    Signed,
    Word,
)
from nefertari.query._values import between, convert, either, equals, negate
from nefertari.query._words import is_wordless, matcher

if TYPE_CHECKING:
    from nefertari.schema import Path, Schema

_ONLY_WORDS = re.compile(r"(?!.*(?:AND|OR|NOT))[\w ]+")
_ONE_VALUE = re.compile(r'(?![!<>\[{])[^\s()"*~^:\\]+')
_ONE_COMPARISON = re.compile(r"([<>]=?)(.+)")
_BOOST_RANGE = (0.001, 1_000_000.0)


class Scope(NamedTuple):
    """Where terms are sought."""

    #: Each field with its boost.
    fields: Sequence[tuple["Path", float]]
    #: Whether a filter or `field:` named the one field. Its type then decides how terms match.
    is_named: bool = False

    @property
    def exact(self) -> "Path | None":
        """The field, if it is matched by whole values."""
        if self.is_named and not self.fields[0][0].matches_words:
            return self.fields[0][0]
        return None


class Searcher:
    """Reads the search texts of one query. Its methods raise Invalid and OverLimit."""

    def __init__(
        self,
        schema: "Schema",
        limits: Limits,
        may_read: Permit | None,
        dates: DateParser,
        *,
        needs_every_word: bool,
        for_write: bool,
    ) -> None:
        self._schema = schema
        self._limits = limits
        self._may_read = may_read
        self._dates = dates
        self._needs_every_word = needs_every_word
        self._for_write = for_write
        self._wildcards = 0
        self._clauses = 0

    def search(self, text: str, scope: Scope) -> Condition:
        """`q`, or a filter on a field that is matched by its words."""
        self._limits.length.check(len(text))
        spent = self._wildcards, self._clauses
        try:
            if _ONLY_WORDS.fullmatch(text):
                if text.isalnum() and not scope.exact and not is_wordless(word := Quoted(text)):
                    return self._term(word, scope, 1.0)
                return self._side_by_side([Quoted(word) for word in text.split()], scope, 1.0)
            return self._build(self._read(text), scope, 1.0)
        except Invalid as error:
            if self._for_write:
                raise _refusal(error) from None
        self._wildcards, self._clauses = spent
        return self._plain_words(text, scope)

    def filter(self, path: "Path", text: str) -> Condition:
        """`field=text`."""
        scope = Scope([(path, 1.0)], is_named=True)
        if not text.strip():
            return self._equals(path, text)
        if path.matches_words:
            return self.search(text, scope)
        is_text = path.field.facts.is_text
        if self._is_value(path, text) and (
            not is_text or path.field.choices or _ONE_VALUE.fullmatch(text)
        ):
            return self._equals(path, text)
        self._limits.length.check(len(text))
        if (
            not is_text
            and (found := _ONE_COMPARISON.fullmatch(text))
            and self._is_value(path, found[2])
        ):
            return self._build(_syntax.comparison(found[1], found[2]), scope, 1.0)
        try:
            condition = self._build(self._read(text), scope, 1.0)
        except NotSyntax as error:
            if self._for_write:
                raise _refusal(error) from None
            return self._equals(path, text)
        # Any text could be a key, "Rock AND Roll" too.
        return (
            either([self._equals(path, text), condition])
            if self._is_value(path, text)
            else condition
        )

    def _read(self, text: str) -> Node:
        def is_field(name: str) -> bool:
            return name in PRESENCE or self._find(name) is not None

        return _syntax.read(text, is_field, self._limits.depth)

    def _find(self, name: str, *, points: bool = False) -> "Path | None":
        path = filter_path(self._schema, name)
        if not (path and is_readable(path, self._may_read)):
            return None
        if not (points if path.field.is_point else path.field.is_queryable):
            return None
        check_depth(path)
        return path

    def _plain_words(self, text: str, scope: Scope) -> Condition:
        words = [word for word in dict.fromkeys(text.split()) if not is_wordless(Quoted(word))]
        if words:
            return self._side_by_side([Quoted(word) for word in words], scope, 1.0)
        text = text.strip()
        self._limits.contains_length.check(len(text))
        return any_of(Contains(path.name, text) for path, _ in scope.fields if path.has_words)

    def _build(self, node: Node, scope: Scope, boost: float) -> Condition:
        match node:
            case Joined("OR", parts):
                return either(self._build(part, scope, boost) for part in parts)
            case Joined("AND", parts):
                return all_of(self._build(part, scope, boost) for part in parts)
            case Joined(_, parts):
                return self._side_by_side(parts, scope, boost)
            case Boosted(factor, part):
                return self._build(part, scope, boost * factor)
            case Signed(sign, part):
                if word := self._signed_value(node, scope):
                    return self._build(word, scope, boost)
                condition = self._build(part, scope, boost)
                return condition if sign == "+" else negate(condition)
            case Fielded(name, part):
                if path := self._find(name):
                    return self._build(part, Scope([(path, 1.0)], is_named=True), boost)
                return self._presence(name, part)
            case Between():
                return self._range(node, scope)
        return self._term(node, scope, boost)

    def _side_by_side(self, parts: Sequence[Node], scope: Scope, boost: float) -> Condition:
        parts = [self._signed_value(part, scope) or part for part in parts]
        if path := scope.exact:
            parts = list(self._join_values(path, parts))
        elif all(map(is_wordless, parts)):
            raise NotSyntax("has no letters or digits")
        elif not self._for_write:
            parts = [part for part in parts if not is_wordless(part)]
        required, excluded, optional = [], [], []
        for part in parts:
            condition = self._build(part, scope, boost)
            if isinstance(part, Signed) and part.sign != "+":
                excluded.append(condition)
            elif isinstance(part, Signed) or self._needs_every_word:
                required.append(condition)
            else:
                optional.append(condition)
        if optional:
            # Beside a required term, the others only raise the score.
            self._spend_clauses(required[:1])
            required.append(either([*required[:1], *optional]))
        return all_of([*required, *excluded])

    def _presence(self, kind: str, part: Node) -> Condition:
        if isinstance(part, Joined):
            combine = either if part.operator == "OR" else all_of
            return combine(self._presence(kind, inner) for inner in part.parts)
        if not isinstance(part, Word | Quoted) or not (path := self._find(part.text, points=True)):
            raise NotSyntax(f"{kind}: is not followed by a field")
        return Exists(path.name) if kind == "_exists_" else negate(Exists(path.name))

    def _range(self, node: Between, scope: Scope) -> Condition:
        if scope.is_named:
            return self._between(scope.fields[0][0], node)
        ranges = []
        for path, _ in scope.fields:
            if not path.field.facts.is_text:
                with suppress(Invalid):
                    ranges.append(self._between(path, node))
        if not ranges:
            raise NotSyntax("a range needs a field, as in size:[1 TO 5]")
        return any_of(ranges)

    def _term(self, term: Word | Quoted, scope: Scope, boost: float) -> Condition:
        if isinstance(term, Word) and term.raw in ("*", "*:*"):
            return Exists(scope.fields[0][0].name) if scope.is_named else EVERYTHING
        if scope.is_named and not term.text:
            return equals(scope.fields[0][0], [""])
        if (path := scope.exact) and (condition := self._whole_value(term, path)):
            return condition
        looks_fielded = isinstance(term, Word) and _syntax.FIELD_PREFIX.match(term.raw)
        if looks_fielded and self._for_write:
            raise NotSyntax(f"{shown(looks_fielded[1])} is not a field")
        match = matcher(term, self._spend_wildcard)
        parts = []
        for path, weight in scope.fields:
            if path.has_words:
                weight = min(max(boost * weight, _BOOST_RANGE[0]), _BOOST_RANGE[1])
                parts.append(match(path.name, weight))
            elif self._is_value(path, term.text):
                parts.append(self._equals(path, term.text))
        self._spend_clauses(parts)
        return any_of(parts) if parts else NOTHING

    def _whole_value(self, term: Word | Quoted, path: "Path") -> Condition | None:
        """None when the term asks for the words of a key or choice."""
        if isinstance(term, Quoted) or term.text in path.field.choices:
            return self._equals(path, term.text)
        pieces = term.pieces
        if term.fuzziness is None and "*" not in pieces[1::2]:
            return self._equals(path, term.text)
        if path.field.facts.is_text and pieces[0] and pieces[1:] == ["*", ""]:
            self._limits.contains_length.check(len(pieces[0]))
            return StartsWith(path.name, pieces[0])
        if not path.has_words:
            raise NotSyntax(f"{path.name} has no words for a wildcard or fuzzy term to match")
        return None

    def _equals(self, path: "Path", text: str) -> Condition:
        return equals(path, [self._dates.parse(path.field, text)])

    def _between(self, path: "Path", node: Between) -> Condition:
        lower, upper = (self._dates.parse(path.field, end) for end in (node.lower, node.upper))
        return between(path, lower, upper, node.include_lower, node.include_upper)

    def _is_value(self, path: "Path", text: str) -> bool:
        """Whether a row could hold exactly this."""
        try:
            value = self._dates.parse(path.field, text)
            if not isinstance(value, Period):
                value = convert(path, value)
        except Invalid:
            return False
        return not path.field.facts.is_text or not path.field.choices or value in path.field.choices

    def _signed_value(self, node: Node, scope: Scope) -> Word | None:
        """The word, if its sign is part of a value, as in -5."""
        if not (isinstance(node, Signed) and node.sign in "+-" and isinstance(node.part, Word)):
            return None
        word = Word(node.sign + node.part.raw)
        path = scope.exact
        if path is None or (path.field.facts.is_text and not path.field.choices):
            return None
        return word if self._is_value(path, word.text) else None

    def _join_values(self, path: "Path", parts: Sequence[Node]) -> Iterable[Node]:
        """Make one value of neighbouring words, as in `in progress OR done`."""

        def is_plain(part: Node) -> bool:
            return isinstance(part, Word) and part.fuzziness is None and "*" not in part.raw

        for plain, group in groupby(parts, is_plain):
            run = list(group)
            text = " ".join(part.text for part in run if isinstance(part, Word))
            yield from [Quoted(text)] if plain and self._is_value(path, text) else run

    def _spend_wildcard(self, token: str) -> None:
        self._wildcards += 1
        self._limits.wildcards.check(self._wildcards)
        self._limits.wildcard_length.check(len(token))

    def _spend_clauses(self, conditions: Iterable[Condition]) -> None:
        """Stop early, before a huge condition is built. The finished query is counted again."""
        for condition in conditions:
            self._clauses += count_clauses(condition, self._limits)
        self._limits.clauses.check(self._clauses)


def count_clauses(condition: Condition, limits: Limits) -> int:
    """The number of leaves, or just enough of them to be over the limit."""
    if not isinstance(condition, (And, Or, Not)):
        return 1
    return len(list(islice(leaves(condition), limits.clauses.most + 1)))


def _refusal(error: Invalid) -> Invalid:
    if not isinstance(error, NotSyntax):
        return error
    return Invalid(f"{error}; a bulk write does not guess, so put plain text in double quotes")
