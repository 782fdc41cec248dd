"""`_facets`: the values of a field among a search's matches, with their counts or their range."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from nefertari.backend._search import FacetPart
from nefertari.fields import Field, Reference
from nefertari.query import Condition, In, Query, Range, Sort, all_of, any_of
from nefertari.query._highlight import texts_at
from nefertari.schema import Schema
from nefertari.search._contract import AggregationSpec, Group, Index
from nefertari.search._layout import IndexedField, IndexLayout
from nefertari.search._layout_values import Arithmetic, Category, encode_text, is_long, start_of

#: Beyond it, a double rounds an integer.
_EXACT_INTEGERS = 2**53
#: The most by which a double rounds an integer of 64 bits.
_ROUNDING = 2048


def has_range(field: Field) -> bool:
    """Whether the field's facet is a range. Keys of other rows and choices are listed instead."""
    is_listed = isinstance(field, Reference) or field.choices or field.scalar.choices
    facts = field.facts
    return (facts.is_number or facts.has_date or facts.has_time) and not is_listed


class _Source(NamedTuple):
    """One model's share of a facet."""

    generation: Index
    layout: IndexLayout
    #: None for `_type`.
    indexed: IndexedField | None
    where: Condition
    visible: frozenset[Any] | None


class Facets:
    """Computes one request's facets, with one request to an index for each set of rows."""

    def __init__(
        self, indexes: Mapping[Schema, tuple[Index, IndexLayout]], size: int, iso: bool
    ) -> None:
        self._indexes = indexes
        self._size = size
        self._iso = iso

    def run(self, facets: Mapping[str, Sequence[FacetPart]]) -> dict[str, Any]:
        batches: dict[tuple[Schema, Condition], list[tuple[str, FacetPart]]] = {}
        for name, parts in facets.items():
            for part in parts:
                batches.setdefault((part.schema, part.where), []).append((name, part))
        found: dict[str, list[tuple[_Source, list[Group]]]] = {name: [] for name in facets}
        for (schema, where), members in batches.items():
            index, layout = self._indexes[schema]
            lowered = layout.lower_condition(where)
            sources = [
                _Source(index, layout, layout.fields.get(part.path), lowered, part.visible)
                for _, part in members
            ]
            specs = [
                self._spec(source, is_alone=len(facets[name]) == 1)
                for source, (name, _) in zip(sources, members, strict=True)
            ]
            answers = index.aggregate(lowered, specs)
            for (name, _), source, groups in zip(members, sources, answers, strict=True):
                found[name].append((source, [group for group in groups if group.rows]))
        return {name: self._merged(shares) for name, shares in found.items()}

    def _spec(self, source: _Source, is_alone: bool) -> AggregationSpec:
        if (indexed := source.indexed) is None:
            return AggregationSpec()
        if _is_range(source):
            is_decimal = indexed.codec.arithmetic is Arithmetic.DECIMAL
            return AggregationSpec(measures=((is_decimal and indexed.number) or indexed.value,))
        is_top_enough = is_alone and source.visible is None
        return AggregationSpec(by=indexed.value, top=self._size if is_top_enough else None)

    def _merged(self, shares: list[tuple[_Source, list[Group]]]) -> Any:
        """Where models give one name different types, those that are like the first one count."""
        if shares and _is_range(shares[0][0]):
            return self._range([share for share in shares if _is_range(share[0])])
        return self._values([share for share in shares if not _is_range(share[0])])

    def _values(self, shares: list[tuple[_Source, list[Group]]]) -> list[dict[str, Any]]:
        counts: Counter[tuple[str, Any]] = Counter()
        sources = {}
        for source, groups in shares:
            indexed = source.indexed
            visible = source.visible
            if indexed and visible is not None:
                visible = frozenset(map(indexed.codec.encode, visible))
            for key, rows, _ in groups:
                if visible is None or key in visible:
                    kind = indexed.path.field.kind.value if indexed else ""
                    value = kind, key if indexed else source.layout.schema.name
                    counts[value] += rows
                    sources[value] = source
        best = sorted(counts, key=lambda value: (-counts[value], value))[: self._size]
        return [{"value": self._shown(sources[v], v[1]), "count": counts[v]} for v in best]

    def _shown(self, source: _Source, key: Any) -> Any:
        if (indexed := source.indexed) is None:
            return key
        if indexed.codec.category is Category.TEXT and is_long(key):
            return _whole_text(source, indexed, key)
        return indexed.path.field.scalar.to_json(indexed.codec.decode(key), self._iso)

    def _range(self, shares: list[tuple[_Source, list[Group]]]) -> dict[str, Any]:
        ends = [end for source, groups in shares for end in _ends(source, groups)]
        if not ends:
            return {"min": None, "max": None}
        first = ends[0][1].codec.category
        alike = [(value, indexed) for value, indexed in ends if indexed.codec.category is first]

        def end(choose: Callable[..., Any]) -> Any:
            value, indexed = choose(alike, key=lambda each: each[0])
            return indexed.path.field.scalar.to_json(value, self._iso)

        return {"min": end(min), "max": end(max)}


def _is_range(source: _Source) -> bool:
    return source.indexed is not None and has_range(source.indexed.path.field)


def _ends(source: _Source, groups: list[Group]) -> Iterator[tuple[Any, IndexedField]]:
    """Values among which are the least and the greatest, exactly."""
    indexed = source.indexed
    if not groups or indexed is None:
        return
    _, _, low, high = groups[0].stats[0]
    if low is None or high is None:
        return
    keys: list[Any] = [low, high]
    near = None
    if indexed.codec.arithmetic is Arithmetic.DECIMAL:
        near = [Range(str(indexed.number), upper=low), Range(str(indexed.number), lower=high)]
    elif indexed.codec.arithmetic is Arithmetic.INTEGER:
        keys = [int(low), int(high)]
        if max(-low, high) >= _EXACT_INTEGERS:
            near = [
                Range(indexed.value, upper=min(keys[0] + _ROUNDING, 2**63 - 1)),
                Range(indexed.value, lower=max(keys[1] - _ROUNDING, -(2**63))),
            ]
    if near:  # statistics are doubles, so read the values of the rows at either end
        spec = AggregationSpec(any_of(near), indexed.value)
        keys = [group.key for group in source.generation.aggregate(source.where, [spec])[0]]
    yield from ((indexed.codec.decode(key), indexed) for key in keys)


def _whole_text(source: _Source, indexed: IndexedField, key: str) -> str:
    """A long text's column holds only its beginning, so read it from one of its rows."""
    where = all_of([source.where, In(indexed.value, (key,))])
    rows = source.generation.page(Query(where, (Sort(source.layout.key_column),), limit=1))
    texts = texts_at(rows, indexed.path.name.split("."))
    return next((text for text in texts if encode_text(text) == key), start_of(key))
