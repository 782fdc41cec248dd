"""A row rule: what `row_rule` or `item_filter` returned, as a query and as a test of a document."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from nefertari.backend._serialization import members
from nefertari.backend._store import Reader
from nefertari.fields import Field, Invalid, Reference, Relationship
from nefertari.query import (
    EVERYTHING,
    NOTHING,
    And,
    Condition,
    Exists,
    In,
    Leaf,
    Not,
    Or,
    Query,
    all_of,
    any_of,
    leaves,
    rewrite,
)
from nefertari.query._operators import code_filter
from nefertari.query._predicates import value_predicate
from nefertari.schema import Schema

#: By field name, the documents that a link is about to hold in place of those it has.
Links = Mapping[str, Sequence[Any]]


class RuleError(LookupError):
    """A mistake in an app's rule. Not a KeyError or ValueError, which could blame the client."""


def parse_rule(schema: Schema, returned: Any, source: str, allow_empty: bool = False) -> Condition:
    """The condition for a rule's return value. Its leaves may name paths, as `project.tenant`.

    With `allow_empty`, `{}` stands for every row. Nothing in a value is query syntax.
    """
    if returned is None or returned is True:
        return EVERYTHING
    if returned is False:
        return NOTHING
    alternatives = returned if isinstance(returned, list | tuple) else [returned]
    if not all(isinstance(filters, Mapping) for filters in alternatives):
        raise RuleError(f"{source} must return a dict, a list of dicts, None or False")
    if not (allow_empty and returned == {}) and not all(alternatives):
        raise RuleError(f"{source} returned {{}}: use None for every row, or False for none")
    try:
        return any_of(
            all_of(_filter(schema, key, value) for key, value in filters.items())
            for filters in alternatives
        )
    except LookupError as error:
        raise RuleError(f"{source}: {error}") from None


def _filter(schema: Schema, key: str, value: Any) -> Condition:
    if key in ("_exists_", "_missing_"):
        names = [value] if isinstance(value, str) else value
        present = [_filter(schema, f"{name}__ne", None) for name in names]
        return all_of(present if key == "_exists_" else map(Not, present))
    name, _, rest = key.partition(".")
    if not rest:
        return code_filter(schema, key, value)
    step = schema.references.get(schema.aliases.get(name, name))
    if step is None or step.many:
        raise LookupError(f"{schema.name}.{name} is not a to-one relationship")
    inner = _filter(step.target, rest, value)
    return rewrite(inner, lambda leaf: replace(leaf, field=f"{step.name}.{leaf.field}"))


def resolve_paths(reader: Reader, schema: Schema, rule: Condition) -> Condition:
    """The rule as a store can answer it: each path becomes the keys of the linked rows."""

    def resolved(leaf: Leaf) -> Condition:
        name, _, rest = leaf.field.partition(".")
        if not rest:
            return leaf
        step = schema.references[name]
        where = resolve_paths(reader, step.target, replace(leaf, field=rest))
        return In(name, tuple(link_values(reader, step, where)))

    return rewrite(rule, resolved)


def link_values(reader: Reader, reference: Reference, where: Condition) -> list[Any]:
    """What `reference` holds for the rows of its target that meet `where`."""
    target, column = reference.target, reference.target_field
    if column is target.pk:
        return reader.keys(target, Query(where))
    values = (record[column.name] for record in reader.select(target, Query(where)))
    return [value for value in values if value is not None]


def link_names(field: Field) -> set[str]:
    """The field's name, with the other name of the same link: its column, or its relationship."""
    twin = getattr(field, "relationship", None) or getattr(field, "foreign_key", None)
    return {field.name, twin.name} if twin and twin.schema is field.schema else {field.name}


def named_fields(schema: Schema, rule: Condition) -> set[str]:
    """The model's own fields that decide whether a row passes."""
    fields = {schema.fields[leaf.field.partition(".")[0]] for leaf in leaves(rule)}
    return {name for field in fields for name in link_names(field)}


def named_links(schema: Schema, rule: Condition) -> Iterator[Reference]:
    """The links of other models that the rule's paths lead through or end in."""
    for leaf in leaves(rule):
        first, *names = leaf.field.split(".")
        field: Any = schema.fields[first]
        for name in names:
            if isinstance(field := field.target.fields[name], Reference):
                yield field


def implies(rule: Condition, link: Reference, target_rule: Condition) -> bool:
    """Whether a row that passes `rule` can link only to a row that passes `target_rule`."""

    def from_holder(leaf: Leaf) -> Condition:
        is_key = leaf.field == link.target_field.name
        return replace(leaf, field="" if is_key else f".{leaf.field}")

    def from_link(leaf: Leaf) -> Condition:
        name, dot, rest = leaf.field.partition(".")
        field: Any = link.schema.fields[name]
        is_link = name in link_names(link) and field.target_field is link.target_field
        return replace(leaf, field=dot + rest) if is_link else leaf

    needed = rewrite(target_rule, from_holder)
    return not link.many and _entails(rewrite(rule, from_link), needed)


def _entails(known: Condition, needed: Condition) -> bool:
    if isinstance(known, Or):
        return all(_entails(part, needed) for part in known.parts)
    if isinstance(needed, And | Or):
        combine = all if isinstance(needed, And) else any
        return combine(_entails(known, part) for part in needed.parts)
    return (
        any(_entails(p, needed) for p in known.parts) if isinstance(known, And) else known == needed
    )


def pinned_values(rule: Condition) -> dict[str, Any]:
    """The fields that have one and the same value in every row that passes."""
    if isinstance(rule, In) and len(rule.values) == 1 and "." not in rule.field:
        return {rule.field: rule.values[0]}
    if not isinstance(rule, And | Or) or not rule.parts:
        return {}
    first, *others = map(pinned_values, rule.parts)
    if isinstance(rule, And):
        return {name: value for pinned in (first, *others) for name, value in pinned.items()}
    return {n: v for n, v in first.items() if all(n in o and o[n] == v for o in others)}


def passes(reader: Reader, document: Any, rule: Condition, links: Links | None = None) -> bool:
    """Whether a document meets the rule with its unsaved changes, and with these `links`."""
    if isinstance(rule, And | Or):
        combine = all if isinstance(rule, And) else any
        return combine(passes(reader, document, part, links) for part in rule.parts)
    if isinstance(rule, Not):
        return not passes(reader, document, rule.part, links)
    name, _, rest = rule.field.partition(".")
    field = document.__schema__.fields[name]
    if not isinstance(field, Reference):
        values = members(field, getattr(document, name))
    else:
        linked = linked_documents(reader, document, field, links)
        if rest:
            return any(passes(reader, other, replace(rule, field=rest)) for other in linked)
        if isinstance(rule, Exists):
            return bool(linked)
        values = [getattr(other, field.target_field.name) for other in linked]
    holds = value_predicate(cast(Any, rule))  # a rule has no conditions on words
    with suppress(Invalid):
        return any(holds(field.convert(value)) for value in values if value is not None)
    return False


def linked_documents(
    reader: Reader, document: Any, field: Reference, links: Links | None = None
) -> list[Any]:
    """The documents that a link will hold once saved, whichever of its names was assigned."""
    names = link_names(field)
    if links and (replaced := names & links.keys()):
        return list(links[replaced.pop()])
    schema = field.schema
    link = next((f for n, f in schema.relationships.items() if n in names), None)
    column = next((f for n, f in schema.references.items() if n in names and f is not link), None)
    source = link or field
    if link is not None and column is not None:
        is_new = document._is_created()
        assigned = names if is_new else document._modified_fields()
        # As in the ORM, an assigned relationship overwrites its column, unless it is empty.
        if column.name in assigned and not (link.name in assigned and getattr(document, link.name)):
            source = column
    held = list(members(source, getattr(document, source.name)))
    documents = [member for member in held if isinstance(member, source.target.model)]
    values = []
    for member in held:
        if not isinstance(member, source.target.model):
            with suppress(Invalid):
                values.append(source.convert(member))
    if values and not isinstance(source, Relationship):
        values = reader.keys(source.target, Query(In(source.target_field.name, tuple(values))))
    return documents + (reader.load(source.target, values) if values else [])
