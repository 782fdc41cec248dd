"""The search syntax: text to a tree that knows nothing of field types."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from nefertari.fields._base import Invalid, shown
from nefertari.query._limits import Limit


class NotSyntax(Invalid):
    """The text is not a search expression. A read takes it as plain words."""


@dataclass(frozen=True, slots=True)
class Word:
    #: As written, with its backslashes and wildcards.
    raw: str
    #: What follows `~`: None without one, and "" for the default distance.
    fuzziness: str | None = None

    @property
    def text(self) -> str:
        return _unescape(self.raw)

    @property
    def pieces(self) -> list[str]:
        """Text and wildcards by turns, starting and ending with text."""
        pieces = [""]
        for escaped, wildcard, other in _PIECE.findall(self.raw):
            if wildcard:
                pieces += [wildcard, ""]
            else:
                pieces[-1] += escaped or other
        return pieces


@dataclass(frozen=True, slots=True)
class Quoted:
    text: str
    slop: int = 0


@dataclass(frozen=True, slots=True)
class Between:
    lower: str | None
    upper: str | None
    include_lower: bool = True
    include_upper: bool = True


@dataclass(frozen=True, slots=True)
class Fielded:
    name: str
    part: "Node"


@dataclass(frozen=True, slots=True)
class Signed:
    #: "+", "-", "!" or "NOT".
    sign: str
    part: "Node"


@dataclass(frozen=True, slots=True)
class Boosted:
    factor: float
    part: "Node"


@dataclass(frozen=True, slots=True)
class Joined:
    #: "AND", "OR", or "" for parts that only stand side by side.
    operator: str
    parts: tuple["Node", ...]


Node: TypeAlias = Word | Quoted | Between | Fielded | Signed | Boosted | Joined

# A backslash before a letter or digit is text, as in C:\temp.
_ESCAPE = re.compile(r"\\([\W_])")
_PIECE = re.compile(r"\\([\W_])|([*?])|(.)", re.DOTALL)
_QUOTED = r'"((?:\\.|[^"\\])*)"'
_BARE = r'(?:\\.|[^\s()"\\])+'
_FACTOR = r"\^(\d{1,6}(?:\.\d{1,6})?)"

# Phones and word processors curl quotes. Within straight ones, or escaped, they are text.
_CURLY_QUOTES = re.compile(rf"\\.|{_QUOTED}|[“„]([^\"“”„\\]*)[“”]", re.DOTALL)
_SPACE = re.compile(r"\s*")
_OR = re.compile(r'OR(?=[\s("]|$)|\|\|')
_AND = re.compile(r'AND(?=[\s("]|$)|&&')
_SIGN = re.compile(r'NOT(?=[\s("]|$)|[-+!](?=[^\s)])')
_OPEN = re.compile(r"\(")
_CLOSE = re.compile(r"\)")
_END_OF_GROUP = re.compile(r"\)|\Z")
_BOOST = re.compile(_FACTOR, re.ASCII)
_PHRASE = re.compile(_QUOTED + r"(?:~([0-9]{1,2})(?![0-9]))?", re.DOTALL)
_RANGE = re.compile(r"([\[{])([^\[\]{}]*)([\]}])")
_TO = re.compile(r"\sTO\s")
_COMPARISON = re.compile(f"([<>]=?)(?:{_QUOTED}|(?!=)({_BARE}))", re.DOTALL)
_WORD = re.compile(rf"(?![\[{{]){_BARE}", re.DOTALL)
_WORD_ENDING = re.compile(rf"(?<=[^\\])(?:~(\d?(?:\.\d+)?))?(?:{_FACTOR})?\Z", re.ASCII)
FIELD_PREFIX = re.compile(r"([^\W\d][\w.]*):")


def _unescape(raw: str) -> str:
    return _ESCAPE.sub(r"\1", raw) if "\\" in raw else raw


def _straighten(found: re.Match[str]) -> str:
    return found[0] if found[2] is None else f'"{found[2]}"'


def comparison(operator: str, bound: str) -> Between:
    if operator[0] == ">":
        return Between(bound, None, include_lower=operator == ">=")
    return Between(None, bound, include_upper=operator == "<=")


def read(text: str, is_field: Callable[[str], bool], depth: Limit) -> Node:
    """NOT binds tightest, then AND, then standing side by side, then OR. Raises NotSyntax."""
    text = _CURLY_QUOTES.sub(_straighten, text)
    reader = _Reader(text, is_field, depth)
    node = reader.alternatives(0)
    if reader.place < len(text):
        raise NotSyntax("a ) has no (")
    return node


class _Reader:
    def __init__(self, text: str, is_field: Callable[[str], bool], depth: Limit) -> None:
        self.text = text
        self.place = 0
        self._is_field = is_field
        self._depth = depth
        self._take(_SPACE)

    def _sees(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        return pattern.match(self.text, self.place)

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := self._sees(pattern):
            self.place = found.end()
            while self.text[self.place : self.place + 1].isspace():
                self.place += 1
        return found

    def alternatives(self, depth: int) -> Node:
        parts = [self._sequence(depth)]
        while self._take(_OR):
            parts.append(self._sequence(depth))
        return _join("OR", parts)

    def _sequence(self, depth: int) -> Node:
        parts = [self._conjunction(depth)]
        while not self._sees(_END_OF_GROUP) and not self._sees(_OR):
            parts.append(self._conjunction(depth))
        return _join("", parts)

    def _conjunction(self, depth: int) -> Node:
        parts = [self._operand(depth)]
        while self._take(_AND):
            parts.append(self._operand(depth))
        return _join("AND", parts)

    def _operand(self, depth: int) -> Node:
        self._depth.check(depth)
        if self._sees(_END_OF_GROUP) or self._sees(_AND) or self._sees(_OR):
            raise NotSyntax("an operator or a group lacks its term")
        if sign := self._take(_SIGN):
            if len(sign[0]) == 1 and self.text.startswith(sign[0], self.place):
                raise NotSyntax(f"{sign[0]} is doubled")  # a rule, an option or an exclamation
            return Signed(sign[0], self._operand(depth + 1))
        if (field := self._sees(FIELD_PREFIX)) and self._is_field(field[1]):
            self._take(FIELD_PREFIX)
            return Fielded(field[1], self._operand(depth + 1))
        if node := self._group(depth) or self._phrase() or self._range() or self._comparison():
            boost = self._take(_BOOST)
            return Boosted(float(boost[1]), node) if boost else node
        return self._word()

    def _group(self, depth: int) -> Node | None:
        if not self._take(_OPEN):
            return None
        node = self.alternatives(depth + 1)
        if not self._take(_CLOSE):
            raise NotSyntax("a ( is not closed")
        return Joined("AND", (node,))  # kept, since -(5) is not the number -5

    def _phrase(self) -> Node | None:
        found = self._take(_PHRASE)
        return Quoted(_unescape(found[1]), int(found[2] or 0)) if found else None

    def _range(self) -> Node | None:
        if not (found := self._take(_RANGE)):
            return None
        bounds = [bound.strip() for bound in _TO.split(found[2])]
        if len(bounds) != 2 or not all(bounds):
            raise NotSyntax(f"{shown(found[0])} is not a range like [1 TO 5]")
        lower, upper = (None if bound == "*" else _unescape(bound.strip('"')) for bound in bounds)
        return Between(lower, upper, found[1] == "[", found[3] == "]")

    def _comparison(self) -> Node | None:
        if not (found := self._take(_COMPARISON)):
            return None
        operator, quoted, bare = found.groups()
        if bare and ("<" in bare or ">" in bare):  # markup or an arrow
            raise NotSyntax(f"{shown(found[0])} is not a comparison like >=5")
        return comparison(operator, _unescape(bare or quoted))

    def _word(self) -> Node:
        if not (found := self._take(_WORD)):
            raise NotSyntax(f"a {self.text[self.place]} is not closed")
        raw = found[0]
        if not ("~" in raw or "^" in raw) or not (ending := _WORD_ENDING.search(raw)):
            return Word(raw)
        word = Word(raw[: ending.start()], ending[1])
        return Boosted(float(ending[2]), word) if ending[2] else word


def _join(operator: str, parts: list[Node]) -> Node:
    return parts[0] if len(parts) == 1 else Joined(operator, tuple(parts))
