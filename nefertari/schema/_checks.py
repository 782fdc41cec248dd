"""Start-up checks for mistakes in a model that would otherwise pass in silence."""

import difflib
import inspect
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from nefertari import RESERVED_PARAMS
from nefertari._core.defaults import refuse_or_warn
from nefertari.fields import Field, ListField, Relationship
from nefertari.fields._options import SEARCH_OPTIONS
from nefertari.schema._catalog import Catalog
from nefertari.schema._names import OUR_PACKAGES
from nefertari.schema._schema import Schema

#: What other libraries call our options. Spelling alone would not find these.
_SYNONYMS = {
    "nullable": "required",
    "null": "required",
    "blank": "required",
    "optional": "required",
    "private": "hidden",
    "secret": "hidden",
    "write_only": "hidden",
    "pk": "primary_key",
    "db_index": "index",
    "db_column": "name",
    "description": "help_text",
    "insert_default": "default",
    "default_factory": "default",
    "auto_now": "onupdate",
    "auto_now_add": "default",
    "length": "max_length",
    "min": "min_value",
    "max": "max_value",
    "pattern": "regex",
    "max_digits": "precision",
    "decimal_places": "scale",
    "field": "item_type",
    "backref": "backref_name",
    "related_name": "backref_name",
    "reverse_delete_rule": "ondelete",
    "ondelete": "ref_ondelete",
}
_PRIVACY_LISTS = (
    "_hidden_fields",
    "_admin_fields",
    "_public_fields",
    "_auth_fields",
    "_create_fields",
)
#: A wrong name in one of these leaves a field open. The other lists may name computed values.
_CLOSING_LISTS = ("_hidden_fields", "_admin_fields")
_OTHER_PARAMS = ("_aggregations", "_aggs", "_exists_", "_missing_")
#: Only some features call these. A field named after a method that all need is always refused.
_CALLED_METHODS = ("pk_field", "get_field_params", "get_by_ids", "filter_objects")


def check_models(catalog: Catalog, settings: Mapping[str, Any]) -> None:
    """Report unknown field options, misspelt privacy attributes and names that mislead.

    Raises ConfigurationError under `nefertari.defaults = 1.1`, and logs warnings under 1.0.
    """
    for schema in catalog.schemas.values():
        for count in schema.counts.values():
            count.relationship  # noqa: B018 - a wrong name must stop start-up, not the first read
        for check in (_bad_options, _misleading_names, _misspelt_attributes, _bad_lists):
            for message in check(schema):
                refuse_or_warn(settings, message)


def _nearest(name: str, known: Iterable[str], cutoff: float = 0.7) -> str | None:
    return next(iter(difflib.get_close_matches(name.lower(), sorted(known), 1, cutoff)), None)


def _advice(nearest: str | None) -> str:
    return f"did you mean {nearest}?" if nearest else "remove it"


def _bad_options(schema: Schema) -> Iterator[str]:
    for name, field in {**schema.all_fields, **schema.foreign_keys}.items():
        if isinstance(field, Relationship) and field.is_backref:
            continue  # checked where it was declared
        for declared in (field, field.item) if isinstance(field, ListField) else (field,):
            yield from (f"{schema.name}.{name}: {problem}" for problem in _problems(declared))


def _problems(field: Field) -> Iterator[str]:
    known = _known_options(field)
    for option, value in field.options.items():
        if option not in known and option not in _init_parameters(type(field)):
            names = known | _init_parameters(type(field))
            synonym = _SYNONYMS.get(option)
            nearest = synonym if synonym in names else _nearest(option, names)
            yield f"{type(field).__name__} has no option {option}: {_advice(nearest)}"
        elif option in SEARCH_OPTIONS and value is not None:
            is_valid, expected = SEARCH_OPTIONS[option]
            if field.facts.is_text and not is_valid(value):
                yield f"{option} must be {expected}, not {value!r}"


def _known_options(field: Field) -> set[str]:
    known = set(field._options_type.__optional_keys__)
    if isinstance(field, Relationship):
        known.update(("uselist", "_internal"))
        known.update([f"backref_{option}" for option in known if "backref_" not in option])
    elif not field.facts.is_text:
        known.difference_update(SEARCH_OPTIONS)
    return known | field._other_options


def _init_parameters(field_type: type[Field]) -> set[str]:
    """A field type declares options of its own as parameters, and may pass them on."""
    initializers = (vars(cls)["__init__"] for cls in field_type.__mro__ if "__init__" in vars(cls))
    return {
        name
        for initializer in initializers
        for name, parameter in inspect.signature(initializer).parameters.items()
        if name != "self"
        and parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    }


def _misleading_names(schema: Schema) -> Iterator[str]:
    """Fields that can be written and read, but whose names mean something else elsewhere."""
    for name in schema.all_fields:
        if name == "_search_mode":  # the parameter gives way to a field
            continue
        if name in RESERVED_PARAMS or name in _OTHER_PARAMS or (name == "q" and schema.is_indexed):
            yield f"{schema.name}.{name}: `?{name}=` in a URL is not a filter. Rename the field"
        elif name in _CALLED_METHODS:
            yield f"{schema.name}.{name} hides the model's method of that name. Rename the field"


def _own_attributes(model: type) -> dict[str, Any]:
    """The attributes that the app's classes set, as opposed to ours and the ORM's."""
    libraries = (*OUR_PACKAGES, "mongoengine", "builtins")
    return {
        name: value
        for cls in reversed(model.__mro__)
        if cls.__module__.partition(".")[0] not in libraries
        for name, value in vars(cls).items()
    }


def _misspelt_attributes(schema: Schema) -> Iterator[str]:
    own = _own_attributes(schema.model)
    for name, value in own.items():
        if isinstance(value, list | tuple | set | frozenset):
            candidates: Collection[str] = _PRIVACY_LISTS
        elif isinstance(value, classmethod | staticmethod) or inspect.isfunction(value):
            candidates = ("row_rule",)
        else:
            continue
        # A model that has the real attribute as well means something else by this one.
        unset = {known.strip("_"): known for known in candidates if known not in own}
        if name not in candidates and (nearest := _nearest(name.strip("_"), unset, 0.9)):
            yield f"{schema.name}.{name} has no effect: did you mean {unset[nearest]}?"


def _bad_lists(schema: Schema) -> Iterator[str]:
    model = schema.model
    known = {*schema.all_fields, *schema.foreign_keys}
    for attribute in _PRIVACY_LISTS:
        listed = getattr(model, attribute, None) or ()
        if isinstance(listed, str):
            yield f"{schema.name}.{attribute} must be a list of names: write [{listed!r}]"
        elif attribute in _CLOSING_LISTS:
            inherited = {
                n for base in model.__bases__ for n in getattr(base, attribute, None) or ()
            }
            for name in listed:
                if name in known or hasattr(model, name):
                    continue
                # A base class may list what only some of its models have.
                nearest = _nearest(name, known - {*listed}, 0.8 if name in inherited else 0.7)
                if nearest or name not in inherited:
                    yield (
                        f"{schema.name}.{attribute} names {name}, which is not a field: "
                        + _advice(nearest)
                    )
