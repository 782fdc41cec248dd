"""A query, as every back end receives it.

Conditions are two-valued: a row matches or it does not, and `Not` is the exact complement, so it
includes rows whose value is null. On a field with several values, a condition holds when it
holds for one of them. `field` is a name in `Schema.paths`, once `Joiner` has resolved the others.
Values are never None, and have the Python type of the field's kind. Text is compared by code point,
whatever a server's locale.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from nefertari.fields import GeoPoint
    from nefertari.query._languages import Language


@dataclass(frozen=True, slots=True)
class And:
    """All of `parts` hold. With none, every row matches."""

    parts: tuple["Condition", ...]


@dataclass(frozen=True, slots=True)
class Or:
    """One of `parts` holds. With none, no row matches."""

    parts: tuple["Condition", ...]


@dataclass(frozen=True, slots=True)
class Not:
    part: "Condition"


@dataclass(frozen=True, slots=True)
class In:
    """The value equals one of `values`, of which there may be any number."""

    field: str
    values: tuple[Any, ...]


@dataclass(frozen=True, slots=True)
class Range:
    """The value lies between the bounds. At least one bound is not None."""

    field: str
    lower: Any = None
    upper: Any = None
    include_lower: bool = True
    include_upper: bool = True


@dataclass(frozen=True, slots=True)
class Exists:
    """The value is not null. A list has an item. The empty string exists."""

    field: str


@dataclass(frozen=True, slots=True)
class StartsWith:
    """The whole text value starts with `text`, case and accents included."""

    field: str
    text: str


@dataclass(frozen=True, slots=True)
class Contains:
    """The whole text value contains `text`, case and accents included."""

    field: str
    text: str


@dataclass(frozen=True, slots=True)
class Near:
    """The point is at most `radius` metres from `origin`, by `GeoPoint.distance_to`."""

    field: str
    origin: "GeoPoint"
    radius: float


@dataclass(frozen=True, slots=True)
class Within:
    """The point is in a box, or on its edge. With `west` above `east`, it spans the date line."""

    field: str
    south: float
    west: float
    north: float
    east: float


@dataclass(frozen=True, slots=True)
class AtKey:
    """One of the values that a dict has at `key` is of this type, and passes `test`.

    Dots in `key` lead into nested dicts, or are part of a key's name. On the way and at the end, a
    list stands for its items. The test's own `field` means nothing, and its numbers are Decimals.
    """

    field: str
    key: str
    #: "any" is anything but null, and goes with `Exists` alone.
    type: Literal["text", "number", "boolean", "any"]
    test: In | Range | Exists | StartsWith | Contains


@dataclass(frozen=True, slots=True)
class Phrase:
    """The analysed tokens stand next to one another, in order, within one value. One may do.

    `slop` allows that many other tokens in between, in all.
    """

    field: str
    tokens: tuple[str, ...]
    slop: int = 0
    boost: float = 1.0


@dataclass(frozen=True, slots=True)
class Wildcard:
    """One token fits `pattern`: analysed text in which `*` is any run and `?` one character."""

    field: str
    pattern: str
    boost: float = 1.0


@dataclass(frozen=True, slots=True)
class Fuzzy:
    """One token is within `distance` edits (1 or 2; a swap of neighbours is one) of `token`."""

    field: str
    token: str
    distance: int
    boost: float = 1.0


EVERYTHING = And(())
NOTHING = Or(())


class SearchWord(NamedTuple):
    """One word of a `Search`, with the other forms in which it matches.

    A quoted phrase counts as one word, and so does a run of a script that has no spaces.
    """

    tokens: tuple[str, ...]
    #: Each token as it was typed, in lower case.
    written: tuple[str, ...]
    is_quoted: bool = False
    #: The tokens in other spellings.
    respellings: tuple[tuple[str, ...], ...] = ()
    #: Each a quoted `SearchWord`.
    synonyms: tuple[Any, ...] = ()
    #: The word and its neighbours, written as one.
    joins: tuple[str, ...] = ()
    #: What a longer word may begin with.
    beginnings: tuple[str, ...] = ()
    typos: int = 0
    #: The contraction that it is part of, such as "don't".
    contraction: str | None = None
    #: Whether other spellings and joins of stored words are left out, to keep a query small.
    is_exact: bool = False


class SearchField(NamedTuple):
    """A field in which a `Search` looks."""

    name: str
    weight: float
    language: "Language | None"
    #: Whether `_search_fields` named it.
    is_named: bool = False
    #: The rows in which the field may be read.
    within: "Condition" = EVERYTHING


class Neighbour(NamedTuple):
    """One of the rows that are nearest in meaning to a search's text."""

    key: Any
    #: Stands for the text that the row had. With another, it is no neighbour.
    text_id: int
    #: The cosine of the two vectors.
    similarity: float
    #: From 1, among all the models of a request.
    rank: int


class Meaning(NamedTuple):
    """How a `Search` uses the model's `_semantic_fields`."""

    #: "semantic" or "hybrid".
    mode: str
    text: str
    #: Both None until `CollectionReader.decided` has found them. Until then only words match.
    vector: bytes | None = None
    neighbours: tuple[Neighbour, ...] | None = None


@dataclass(frozen=True, slots=True)
class Search:
    """`_search`: each of the words, or with `needs_all` false any of them, is in some field.

    It is the whole condition of a query, or a part of its outermost `And`.
    """

    #: The primary key, since every leaf names a field.
    field: str
    words: tuple[SearchWord, ...]
    fields: tuple[SearchField, ...]
    #: A short text without its spaces and punctuation.
    whole: str | None
    #: The field whose larger values come first among equally good matches.
    rank_by: str | None
    needs_all: bool = True
    meaning: Meaning | None = None

    @property
    def has_neighbours(self) -> bool:
        """Whether the rows that are nearest in meaning are known, and so match."""
        return self.meaning is not None and self.meaning.neighbours is not None


#: Conditions on words, which only an index can answer. They alone affect relevance.
WordCondition: TypeAlias = Phrase | Wildcard | Fuzzy | Search
Leaf: TypeAlias = (
    In | Range | Exists | StartsWith | Contains | AtKey | Near | Within | WordCondition
)
Condition: TypeAlias = And | Or | Not | Leaf


class Sort(NamedTuple):
    """One sort key, on a field with one value. Nulls come last in both directions."""

    field: str
    descending: bool = False


class DistanceSort(Sort):
    """A sort by the distance of the field's point from `origin`. Every row must have a point."""

    origin: "GeoPoint"

    def __new__(cls, field: str, descending: bool, origin: "GeoPoint") -> "DistanceSort":
        key = super().__new__(cls, field, descending)
        key.origin = origin
        return key

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self.origin == getattr(other, "origin", None)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((*self, self.origin))


@dataclass(frozen=True, slots=True)
class Query:
    """Which rows, in what order.

    Rows are ordered by `sort`, or by relevance when it is empty and `where` has word conditions.
    The primary key, ascending, breaks every tie.
    """

    where: Condition = EVERYTHING
    sort: tuple[Sort, ...] = ()
    start: int = 0
    #: None means every match.
    limit: int | None = None
    #: Whether `sort` orders text by its folded form first. Only an index does that.
    alphabetical: bool = False


def all_of(parts: Iterable[Condition]) -> Condition:
    """`And`, flattened and with the trivial cases folded away."""
    return _combine(And, NOTHING, parts)


def any_of(parts: Iterable[Condition]) -> Condition:
    """`Or`, flattened and with the trivial cases folded away."""
    return _combine(Or, EVERYTHING, parts)


def _combine(kind: type[And | Or], decisive: Condition, parts: Iterable[Condition]) -> Condition:
    flat: list[Condition] = []
    is_decided = False
    for part in parts:
        if not isinstance(part, (And, Or)):
            flat.append(part)
        elif isinstance(part, kind):
            flat += part.parts
            is_decided = is_decided or decisive in part.parts
        else:
            flat.append(part)
            is_decided = is_decided or not part.parts
    if is_decided:
        return decisive
    return flat[0] if len(flat) == 1 else kind(tuple(flat))


def leaves(condition: Condition) -> Iterator[Leaf]:
    """The conditions on single fields that make up `condition`, at any depth."""
    if isinstance(condition, (And, Or)):
        for part in condition.parts:
            yield from leaves(part)
    elif isinstance(condition, Not):
        yield from leaves(condition.part)
    else:
        yield condition


def rewrite(condition: Condition, replace: Callable[[Leaf], Condition]) -> Condition:
    """The same condition with each leaf replaced."""
    if isinstance(condition, And):
        return all_of([rewrite(part, replace) for part in condition.parts])
    if isinstance(condition, Or):
        return any_of(rewrite(part, replace) for part in condition.parts)
    if isinstance(condition, Not):
        return Not(rewrite(condition.part, replace))
    return replace(condition)
