"""Checks a document's values, and reports every bad field at once."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from nefertari._core.context import current_request
from nefertari.backend._app import current_app
from nefertari.backend._links import resolve_links
from nefertari.backend._row_policy import RowPolicy, current_row_policy, current_rules
from nefertari.errors import Problem, bad_request, conflict
from nefertari.errors._json_body import MAX_PROBLEMS
from nefertari.fields import Field, ForeignKeyField, Invalid, PickleField, Relationship
from nefertari.schema import Schema, per_schema, schema_of
from nefertari.schema._groups import as_link

#: What a response adds to a document. It is ignored on input, so that an item can be sent back.
METADATA_KEYS = frozenset(
    {"_type", "_pk", "_self", "_score", "_distance", "_highlight", "_version"}
)

_REQUIRED = "is required"


def own_values(schema: Schema, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values without what only a response has, and under the names this engine uses."""
    fields = schema.fields
    own = {n: v for n, v in values.items() if n in fields or n not in METADATA_KEYS}
    for name in (*schema.counts, *schema.computed):
        own.pop(name, None)
    for alias, name in schema.aliases.items():
        if alias in own:
            key = own.pop(alias)
            if own.get(name) is None:
                own[name] = key
    return own


def parse_values(
    schema: Schema, values: Mapping[str, Any], *, is_new: bool
) -> tuple[dict[str, Any], list[Problem]]:
    """The good values parsed, and a problem for each of the others. A new row must be whole."""
    parsed: dict[str, Any] = {}
    problems: list[Problem] = []
    fields = schema.fields
    for name, value in values.items():
        if name not in fields:
            if len(problems) < MAX_PROBLEMS:
                problems.append(unknown_field(schema, name))
            continue
        try:
            parsed[name] = fields[name].parse(value)
        except Invalid as error:
            problems.append(Problem("body", name, str(error)))
    for name, field in _required_fields(schema):
        is_null = name in parsed and parsed[name] is None
        is_absent = is_new and name not in values and not field.has_default
        if (is_null or is_absent) and not _is_supplied_otherwise(field, values, is_new):
            problems.append(Problem("body", name, _REQUIRED))
    return parsed, problems


@per_schema
def _required_fields(schema: Schema) -> list[tuple[str, Field]]:
    return [(n, field) for n, field in schema.fields.items() if field.required or field.primary_key]


def _is_supplied_otherwise(field: Field, values: Mapping[str, Any], is_new: bool) -> bool:
    if isinstance(field, ForeignKeyField) and field.relationship:
        return values.get(field.relationship.name) is not None
    if isinstance(field, Relationship) and field.foreign_key:
        return field.many or values.get(field.foreign_key.name) is not None
    return is_new and (field.is_generated or field.empty() is not None)


def unknown_field(schema: Schema, name: str) -> Problem:
    """The problem of a name that the model lacks."""
    return Problem("body", name, f"is not a field of {schema.name}")


def validation_error(schema: Schema, problems: list[Problem]) -> Exception:
    """The 400 for these problems, worded as in 0.7 for unknown fields or one unknown key."""
    if all(problem == unknown_field(schema, str(problem.name)) for problem in problems):
        names = ", ".join(str(problem.name) for problem in problems)
        return bad_request(problems, f"'{schema.name}' object does not have fields: {names}")
    if len(problems) == 1 and problems[0].description.startswith("id2obj: "):
        return bad_request(problems, problems[0].description)
    return bad_request(problems)


def duplicate_error(schema: Schema, names: Iterable[str]) -> Exception:
    """The 409 for a clash on a key or on unique fields."""
    names = list(names)
    fields = {as_link(schema.fields[name]) for name in names if name in schema.fields}
    # Each database reports a group in its own order, and with its own names for links.
    names = next((list(g.names) for g in schema.unique_together if {*g.fields} == fields), names)
    problems = [Problem("body", name, "is already taken") for name in names]
    taken = " and ".join(str(problem.name) for problem in problems)
    detail = f" Another has the same {taken}." if taken else ""
    return conflict(f"Resource `{schema.name}` already exists.{detail}", problems)


def initial_values(model: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """What a model's constructor sets: the values parsed, keys as documents, and defaults.

    A missing required value waits for `save()`, since code may still assign it.
    """
    schema = schema_of(model)
    for name, value in values.items():
        if isinstance(value, (list, dict)) and current_request() is not None:
            current_app().row_limits.check_sent(name, value)
    given = own_values(schema, values)
    filled = with_pinned(schema, given, current_row_policy(schema))
    parsed, problems = parse_values(schema, filled, is_new=True)
    if rules := current_rules(schema, for_write=True):
        chosen = [name for name, value in given.items() if filled[name] is value]
        problems += rules.link_problems(schema, parsed, chosen)
    problems += resolve_links(schema, parsed)
    if problems and any(problem.description != _REQUIRED for problem in problems):
        raise validation_error(schema, problems)
    for name, field in schema.columns.items():
        if name not in parsed and (field.has_default or not field.is_generated):
            parsed[name] = field.default()
    return parsed


def with_pinned(schema: Schema, values: dict[str, Any], policy: RowPolicy | None) -> dict[str, Any]:
    """A new row's values, and those that the caller's rules leave no choice in."""
    values = dict(values)
    if rules := current_rules(schema, for_write=True):
        rules.fill_pinned(schema, values)
    if policy is not None:
        policy.fill_pinned(values)
    return values


def prepare_write(document: Any, changed: Collection[str], *, is_new: bool) -> None:
    """Parse and check what is about to be written, and apply `onupdate`. Raises a 400 or 403.

    An engine calls this for every new or changed document, however it came to be written.
    `changed` names the fields assigned since it was loaded; it is ignored for a new one.
    """
    schema = schema_of(document)
    document._before_write(changed, is_new)
    if not is_new:
        changed = _apply_onupdate(schema, document, {*changed, *document._modified_fields()})
    names = _checked_when_new(schema) if is_new else _worth_checking(schema, changed)
    values = {name: getattr(document, name) for name in names}
    parsed, problems = parse_values(schema, values, is_new=is_new)
    if problems:
        raise validation_error(schema, problems)
    if is_new:
        current_app().row_limits.check(schema, parsed, parsed)
    else:
        check_size(document, parsed, is_assigned=True)
    for name, value in parsed.items():
        if value is (given := values[name]) or name not in schema.columns:
            continue
        if is_new and given is None and schema.columns[name].is_generated:
            continue  # a list or a dict that the database has a default for
        if not _is_same(schema.columns[name], value, given):
            setattr(document, name, value)
    if rules := current_rules(schema, for_write=True):
        rules.check_write(document, changed, is_new)
    if policy := current_row_policy(schema):
        policy.check_written(document, changed, is_new)
    if schema.files:
        current_app().files.before_write(document, changed, is_new)


def check_size(document: Any, changes: Mapping[str, Any], is_assigned: bool = False) -> None:
    """Raise a 400 if these parsed values take the row over a limit.

    With `is_assigned` the document has them already, and only the store has the old ones.
    """
    if not any(isinstance(value, str | bytes | list | dict | tuple) for value in changes.values()):
        return
    schema, app = schema_of(document), current_app()
    row = {name: getattr(document, name) for name in schema.columns}

    def before() -> Mapping[str, Any]:
        if not is_assigned:
            return row
        return next(iter(app.store.fetch_columns(schema, [row[schema.pk.name]])), {})

    app.row_limits.check(schema, {**row, **changes}, changes, before)


def _apply_onupdate(schema: Schema, document: Any, changed: Collection[str]) -> set[str]:
    names = set(changed)
    for name, field in schema.columns.items() if changed else ():
        if name not in names and (value := field.onupdate()) is not None:
            setattr(document, name, value)
            names.add(name)
    return names


@per_schema
def _checked_when_new(schema: Schema) -> list[str]:
    return _worth_checking(schema, schema.fields)


def _worth_checking(schema: Schema, names: Collection[str]) -> list[str]:
    """Columns, and the links that something requires. Reading other links would load them."""
    wanted = []
    for name, field in schema.fields.items():
        if not isinstance(field, Relationship):
            if name in names:
                wanted.append(name)
        elif not field.many:
            key = field.foreign_key
            needs_link = key is not None and (key.required or key.primary_key)
            is_required = field.required or (needs_link and key and key.relationship is field)
            if is_required and (name in names or (key is not None and key.name in names)):
                wanted.append(name)
    return wanted


def _is_same(field: Field, left: Any, right: Any) -> bool:
    if isinstance(field.scalar, PickleField) and not field.scalar.options.get("pickler"):
        return False  # a request's values are subclasses of the plain types, which no pickle loads
    if isinstance(left, list | dict):
        return bool(left == right)
    return type(left) is type(right) and left == right
