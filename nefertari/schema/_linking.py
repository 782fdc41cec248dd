"""Resolves references: their targets, backrefs, columns and delete rules."""

import logging
import re
from typing import TYPE_CHECKING, Any

from pyramid.exceptions import ConfigurationError

from nefertari.fields import DeleteRule, ForeignKeyField, Reference, Relationship, Storage
from nefertari.schema._names import check_name
from nefertari.schema._schema import Schema

if TYPE_CHECKING:
    from nefertari.schema._catalog import Catalog

log = logging.getLogger("nefertari")

_OPPOSITE = {
    Storage.OWN: Storage.TARGET,
    Storage.TARGET: Storage.OWN,
    Storage.JUNCTION: Storage.JUNCTION,
}


def link(catalog: "Catalog", schemas: list[Schema]) -> list[Relationship]:
    """Resolve the references of new models. Returns their relationships and backrefs."""
    keys = [key for schema in schemas for key in schema.foreign_keys.values()]
    declared = [
        field
        for schema in schemas
        for field in schema.fields.values()
        if isinstance(field, Relationship) and not field.is_backref
    ]
    # Targets come first: an unknown one must fail before any model has been changed.
    for key in keys:
        key.target = _key_target(catalog, key)
        key.delete_rule = DeleteRule.named(key.options.get("ref_ondelete")) or DeleteRule.UNLINK
    for field in declared:
        field.target = _named_target(catalog, field, field.options["document"])

    backrefs = [_add_backref(field) for field in declared if field.options.get("backref_name")]
    for field in declared:
        _pair_by_name(field)
    for field in declared:
        if not hasattr(field, "storage"):
            _place(field)
    _pair_by_column(declared)
    relationships = declared + backrefs
    for field in relationships:
        _set_delete_rule(field)
    for field in relationships:
        _apply_orm_cascade(field)
    return relationships


def _label(field: Reference) -> str:
    return f"{field.schema.name}.{field.name}"


def _named_target(catalog: "Catalog", field: Reference, document: Any) -> Schema:
    name = getattr(document, "__name__", document)
    if name not in catalog.schemas:
        raise ConfigurationError(
            f"{_label(field)} refers to {name!r}, which is not a model: "
            "check the name, and import its module before the app starts"
        )
    return catalog.schemas[name]


def _key_target(catalog: "Catalog", key: ForeignKeyField) -> Schema:
    table = str(key.options.get("ref_column") or "").rpartition(".")[0]
    for schema in catalog.schemas.values():
        if table and getattr(schema.model, "__tablename__", None) == table:
            return schema
    return _named_target(catalog, key, key.options.get("ref_document") or table)


def _add_backref(field: Relationship) -> Relationship:
    name = field.options["backref_name"]
    if field.inverse is not None:
        return field.inverse
    if name in field.target.fields or name in field.target.counts:
        raise ConfigurationError(
            f"{_label(field)} has backref_name={name!r}, but {field.target.name} already has "
            "that field: choose another name"
        )
    options = {
        option.removeprefix("backref_"): value
        for option, value in field.options.items()
        if option.startswith("backref_") and option != "backref_name"
    }
    options.setdefault("uselist", field.options.get("secondary") is not None)
    backref = Relationship(field.schema.name, **options).bind(field.target, name)
    check_name(field.target, name, backref)
    backref.target = field.schema
    backref.is_backref = True
    backref.inverse, field.inverse = field, backref
    field.target.fields[name] = backref
    return backref


def _pair_by_name(field: Relationship) -> None:
    name = field.options.get("back_populates")
    if not name or field.inverse is not None:
        return
    other = field.target.fields.get(name)
    if not isinstance(other, Relationship) or other.target is not field.schema:
        raise ConfigurationError(
            f"{_label(field)} has back_populates={name!r}, but {field.target.name} has no such "
            f"relationship to {field.schema.name}"
        )
    field.inverse, other.inverse = other, field


def _pair_by_column(declared: list[Relationship]) -> None:
    """Two relationships over one foreign key are the two sides of one link."""
    for field in declared:
        key = field.foreign_key
        holder = key.relationship if key else None
        if field.storage is Storage.TARGET and holder and not (field.inverse or holder.inverse):
            field.inverse, holder.inverse = holder, field


def _place(field: Relationship) -> None:
    """Decide which side stores the link, and in which declared column."""
    inverse = field.inverse
    storage, key = _find_storage(field)
    field.storage, field.foreign_key = storage, key
    if inverse is not None:
        inverse.storage, inverse.foreign_key = _OPPOSITE[storage], key
    if key is not None:
        key.relationship = key.relationship or (field if storage is Storage.OWN else inverse)


def _find_storage(field: Relationship) -> tuple[Storage, ForeignKeyField | None]:
    inverse_many = field.inverse is not None and field.inverse.many
    sides = [field] if field.inverse is None else [field, field.inverse]
    has_secondary = any(side.options.get("secondary") is not None for side in sides)
    if has_secondary or (field.many and inverse_many):
        return Storage.JUNCTION, None

    candidates: list[tuple[Storage, ForeignKeyField]] = []
    if not inverse_many:
        candidates += [(Storage.TARGET, key) for key in _keys(field.target, field.schema)]
    if not field.many:
        candidates += [(Storage.OWN, key) for key in _keys(field.schema, field.target)]
    candidates = _narrow(field, sides, candidates)
    if len(candidates) > 1:
        names = " or ".join(dict.fromkeys(repr(_label(key)) for _, key in candidates))
        raise ConfigurationError(f"{_label(field)} is ambiguous: add foreign_keys={names}")
    if candidates:
        return candidates[0]
    if field.many:
        return (Storage.TARGET if field.inverse else Storage.JUNCTION), None
    return Storage.OWN, None


def _keys(holder: Schema, target: Schema) -> list[ForeignKeyField]:
    return [key for key in holder.foreign_keys.values() if key.target is target]


def _narrow(
    field: Relationship,
    sides: list[Relationship],
    candidates: list[tuple[Storage, ForeignKeyField]],
) -> list[tuple[Storage, ForeignKeyField]]:
    for option in ("foreign_keys", "primaryjoin"):
        hints = [side.options[option] for side in sides if side.options.get(option) is not None]
        if hints:
            candidates = [pair for pair in candidates if _mentions(hints, pair[1])]
            if not candidates and option == "foreign_keys":
                raise ConfigurationError(
                    f"{_label(field)} has foreign_keys={hints[0]!r}, which names no "
                    f"ForeignKeyField between {field.schema.name} and {field.target.name}"
                )
            break
    if len(candidates) > 1:
        # `owner_id` belongs to `owner`.
        holders = {Storage.OWN: field, Storage.TARGET: field.inverse}
        named = [
            (storage, key)
            for storage, key in candidates
            if (holder := holders[storage]) and key.name.startswith(holder.name + "_")
        ]
        candidates = named or candidates
    if len({key for _, key in candidates}) == 1 and len(candidates) == 2:
        # One row of the same model: as in SQLAlchemy, `remote_side` marks the pointing side.
        return [candidates[1 if field.options.get("remote_side") is not None else 0]]
    return candidates


def _mentions(hints: list[Any], key: ForeignKeyField) -> bool:
    for hint in hints:
        for item in hint if isinstance(hint, list | tuple | set) else [hint]:
            if isinstance(item, ForeignKeyField):
                if item.options is key.options:
                    return True
                continue
            text = str(item() if callable(item) else item)
            table = getattr(key.schema.model, "__tablename__", "?")
            owners = f"{key.schema.name}|{re.escape(table)}"
            if re.search(rf"(?:\b(?:{owners})\.(?:c\.)?|(?<![\w.])){key.name}\b", text):
                return True
    return False


def _set_delete_rule(field: Relationship) -> None:
    """Where two spellings disagree, each engine obeys the one that it obeyed in 0.7."""
    own = DeleteRule.named(field.options.get("ondelete"))
    key = field.foreign_key
    if key is None:
        field.delete_rule = own or DeleteRule.UNLINK
        return
    from_key = key.delete_rule if field.storage is Storage.OWN else DeleteRule.UNLINK
    field.delete_rule = from_key if field.schema.catalog.keeps_foreign_keys else own or from_key
    if own is not None and own is not from_key:
        log.warning(
            "%s has ondelete=%r but %s does not agree, so SQL and MongoDB delete differently",
            _label(field),
            field.options["ondelete"],
            _label(key),
        )


def _apply_orm_cascade(field: Relationship) -> None:
    """SQLAlchemy's `cascade="all"` deletes the targets along with the row."""
    words = set(re.split(r"[,\s]+", str(field.options.get("cascade") or "")))
    if not words & {"all", "delete"}:
        return
    if field.inverse is not None:
        field.inverse.delete_rule = DeleteRule.CASCADE
    if field.foreign_key is not None and field.storage is Storage.TARGET:
        field.foreign_key.delete_rule = DeleteRule.CASCADE
