"""Writes an array as records, a few statements for all of it, without building a document for each.

That is over ten times as fast, and gives the same rows where no code of the app's would see the
documents. It reports no errors: at anything unusual it gives up, having written nothing, and the
items are then written one by one.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from nefertari._core.overrides import overrides
from nefertari.backend._app import App
from nefertari.backend._merging import MergePatch, is_echo, mark_body, merged, same_json
from nefertari.backend._store import RecordWriter
from nefertari.backend._validation import own_values
from nefertari.fields import Field, Relationship
from nefertari.schema import Key, Record, Schema

#: Their functions make values without reading the database, where earlier items would be missing.
_PURE_MODULES = (None, "builtins", "datetime", "secrets", "time", "uuid")

#: Whether these keys name rows that any of the caller's rows may point to through this field.
MayLink = Callable[[Relationship, Collection[Key]], bool]


class NeedsDocuments(Exception):
    """An item is wrong, or needs more than a record can do."""


class Loaded(NamedTuple):
    #: Each item's row.
    keys: list[Key]
    #: How many items have updated a row.
    updated: int


def is_plain_model(schema: Schema) -> bool:
    """Whether core runs none of the model's own code when it writes a row."""
    model = schema.model
    return not (
        schema.has_row_rule
        or schema.companions
        or overrides(model, "save", "update", "_before_write")
        or any(hasattr(model, name) for name in ("_update_body", "_check_client_write"))
        or any(field.facts.is_approximate for field in schema.columns.values())
        or any(field.options.get("validation") for field in schema.fields.values())
        or any(key.has_default for key in schema.foreign_keys.values())
    )


def _is_pure(option: Any) -> bool:
    owner = getattr(option, "__self__", None)
    source = owner if isinstance(owner, type) else option
    return not callable(option) or getattr(source, "__module__", "") in _PURE_MODULES


class BulkLoad:
    """The rows of one array, or of a part of it. Call `create` or `upsert` once."""

    def __init__(
        self,
        app: App,
        schema: Schema,
        writer: RecordWriter,
        creatable: Collection[str],
        updatable: Collection[str],
    ) -> None:
        """`creatable` and `updatable` are the fields that the caller may send."""
        self._app = app
        self._schema = schema
        self._writer = writer
        self._links = {name: schema.relationships[name] for name in writer.links}
        #: Foreign keys, each with the relationship that it is another name for.
        self._aliases = {
            name: key.relationship.name
            for name, key in schema.foreign_keys.items()
            if name in schema.fields and key.relationship and key.relationship.name in self._links
        }
        columns = {n: f for n, f in schema.columns.items() if n not in schema.foreign_keys}
        self._merging = {n for n, f in columns.items() if f.is_mutable or f.is_rounded(iso=False)}
        self._parsers = {name: field.parse for name, field in {**columns, **self._links}.items()}
        known = {*self._parsers, *self._aliases}
        self._creatable, self._updatable = known & {*creatable}, known & {*updatable}
        self._defaulted = [f for f in columns.values() if f.has_default or f.empty() is not None]
        self._refreshed = [f for f in columns.values() if f.options.get("onupdate") is not None]
        self._required = {
            self._aliases.get(name, name)
            for name, field in schema.fields.items()
            if (field.required or field.primary_key) and not (field.is_generated or field.many)
        }
        self._unique = {field.name for group in schema.unique_together for field in group.fields}
        self._new: list[Record] = []
        self._changes: dict[Key, Record] = {}

    def create(self, bodies: list[dict[str, Any]], may_link: MayLink) -> Loaded:
        """Insert a row for each item. Raises NeedsDocuments."""
        rows = self._new = [*map(self._new_row, bodies)]
        return self._write(rows, rows, may_link)

    def upsert(
        self, bodies: list[dict[str, Any]], may_link: MayLink, field: Field, is_merge_patch: bool
    ) -> Loaded:
        """Update the row with each item's `field`, or else insert one. Raises NeedsDocuments."""
        name, given = field.name, (body.get(field.name) for body in bodies)
        values = [None if value is None else field.parse(value) for value in given]
        if None in values or len({*values}) < len(values):
            raise NeedsDocuments
        stored = {row[name]: row for row in self._writer.lock_matching(field, values)}
        rows, written = [], []
        for value, body in zip(values, bodies, strict=True):
            if (row := stored.get(value)) is None:
                self._new.append(row := self._new_row(body))
                written.append(row)
            elif changes := self._changes_to(row, body, is_merge_patch):
                self._changes[row[self._schema.pk.name]] = changes
                written.append({**row, **changes})
            rows.append(row)
        return self._write(rows, written, may_link)

    def _sent(self, body: dict[str, Any], allowed: set[str]) -> dict[str, Any]:
        if not allowed.issuperset(body):
            body = own_values(self._schema, body)
            if not allowed.issuperset(body):
                raise NeedsDocuments
        for key, link in self._aliases.items():
            if key in body:
                value = self._schema.fields[key].parse(body[key])
                if body.get(link, value) != value:
                    raise NeedsDocuments
                body = {name: given for name, given in body.items() if name != key} | {link: value}
        return body

    def _new_row(self, body: dict[str, Any]) -> Record:
        """What `initial_values` and `prepare_write` make of a body."""
        parsers = self._parsers
        row = {n: parsers[n](value) for n, value in self._sent(body, self._creatable).items()}
        for field in self._defaulted:
            if field.name not in row:
                row[field.name] = _computed(field, "default")
        for name in self._required:
            if row.get(name) is None:
                raise NeedsDocuments
        return row

    def _changes_to(self, row: Record, body: dict[str, Any], is_merge_patch: bool) -> Record:
        """What `assign` and `prepare_write` make of a body."""
        key_name, fields = self._schema.pk.name, self._schema.fields
        values = self._sent({n: v for n, v in body.items() if n != key_name}, self._updatable)
        if is_merge_patch:
            mark_body(self._schema, values, MergePatch)
        changes = {}
        for name, value in values.items():
            field, current = fields[name], row[name]
            if name in self._merging:
                if is_echo(field, current, value):
                    continue
                value = merged(field, current, value)
            if (value := field.parse(value)) is None and name in self._required:
                raise NeedsDocuments
            if value != current or (name in self._merging and not same_json(value, current)):
                # Unique values depend on the order of the items, and an orphan may be deleted.
                if field.unique or name in self._unique or (value is None and name in self._links):
                    raise NeedsDocuments
                if name in self._schema.files:  # the old one has to be removed
                    raise NeedsDocuments
                changes[name] = value
        for field in self._refreshed if changes else ():
            if field.name not in changes and (value := _computed(field, "onupdate")) is not None:
                changes[field.name] = value
        return changes

    def _write(self, rows: list[Record], written: list[Record], may_link: MayLink) -> Loaded:
        schema, new = self._schema, self._new
        key_name, largest = schema.pk.name, schema.pk.largest_chosen_key
        chosen = [key for row in new if (key := row.get(key_name)) is not None]
        if chosen and (len(chosen) < len(new) or (largest is not None and max(chosen) > largest)):
            raise NeedsDocuments
        if not self._app.row_limits.surely_fit(written):
            raise NeedsDocuments
        for name, field in self._links.items():
            targets = {row.get(name) for row in (*new, *self._changes.values())} - {None}
            if targets and not may_link(field, targets):
                raise NeedsDocuments
        if written and not self._writer.write(new, self._changes):
            raise NeedsDocuments
        return Loaded([row[key_name] for row in rows], len(rows) - len(new))


def _computed(field: Field, option: str) -> Any:
    if not _is_pure(field.options.get(option)):
        raise NeedsDocuments
    return field.parse(getattr(field, option)())
