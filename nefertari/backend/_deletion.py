"""Delete rules, for every engine."""

from collections.abc import Collection

from nefertari.backend._app import current_app
from nefertari.backend._store import Reader
from nefertari.errors import Problem, conflict
from nefertari.fields import DeleteRule, Reference, Relationship
from nefertari.query import In, Query
from nefertari.schema import Key, Schema


def deletion_plan(reader: Reader, schema: Schema, keys: Collection[Key]) -> dict[Schema, set[Key]]:
    """These rows and all that cascades reach. Raises a 409 if a remaining row forbids it."""
    doomed: dict[Schema, set[Key]] = {schema: set(keys)}
    guarded: list[tuple[Reference, list[Key]]] = []
    frontier = [(schema, list(keys))]
    while frontier:
        target, target_keys = frontier.pop()
        for reference in target.referrers:
            rule = _effective_rule(reference)
            if rule is DeleteRule.UNLINK:
                continue
            rows = _referring_keys(reader, reference, target_keys)
            if rule is DeleteRule.RESTRICT:
                guarded.append((reference, rows))
            elif new := set(rows) - doomed.get(reference.schema, set()):
                doomed.setdefault(reference.schema, set()).update(new)
                frontier.append((reference.schema, list(new)))
    for reference, rows in guarded:
        if set(rows) - doomed.get(reference.schema, set()):
            name = _public_name(reference)
            reason = f"{reference.schema.name}.{name} still refers to this {reference.target.name}"
            raise conflict(f"Cannot delete: {reason}.", [Problem("path", name, reason)])
    for target, deleted in doomed.items():
        if target.files:
            current_app().files.before_delete(reader, target, deleted)
    return doomed


def _effective_rule(reference: Reference) -> DeleteRule:
    """A reference that may not be null cannot be unlinked."""
    key = reference.foreign_key if isinstance(reference, Relationship) else None
    needs_column = key is not None and key.relationship is reference and key.required
    is_needed = not reference.many and (reference.required or reference.primary_key or needs_column)
    if is_needed and reference.delete_rule is DeleteRule.UNLINK:
        return DeleteRule.RESTRICT
    return reference.delete_rule


def _referring_keys(reader: Reader, reference: Reference, keys: list[Key]) -> list[Key]:
    values = keys
    if reference.target_field is not reference.target.pk:
        column = reference.target_field.name
        records = reader.fetch(reference.target, keys)
        values = [record[column] for record in records if record[column] is not None]
    return reader.keys(reference.schema, Query(In(reference.name, tuple(values))))


def _public_name(reference: Reference) -> str:
    # The same on every engine, whether or not it keeps the column.
    relationship = getattr(reference, "relationship", None)
    return relationship.name if relationship else reference.name
