"""The names that a field cannot have, because the framework or the ORM needs them."""

import inspect
from typing import TYPE_CHECKING

from pyramid.exceptions import ConfigurationError

from nefertari.fields import Field

if TYPE_CHECKING:
    from nefertari.schema._schema import Schema

_RESERVED = frozenset(
    {
        # The methods that serve requests.
        *("save", "update", "delete", "to_dict", "row_rule"),
        *("get_item", "get_collection", "get_null_values"),
        # A parameter of every constructor.
        "self",
        # Keys of every item in a response.
        *("_type", "_pk", "_self"),
        # A model's options.
        *("_public_fields", "_auth_fields", "_create_fields", "_admin_fields", "_hidden_fields"),
        *("_always_hidden", "_nested_relationships", "_nesting_depth", "_index_enabled"),
    }
)
OUR_PACKAGES = ("nefertari", "nefertari_sqla", "nefertari_mongodb")


def check_name(schema: "Schema", name: str, field: Field) -> None:
    """Raise ConfigurationError if a field of this name would break its model."""
    is_key_alias = name == "pk" and field.primary_key
    is_the_orms = name in schema.catalog.reserved_names and not is_key_alias
    if name in _RESERVED or is_the_orms or _is_private_method(schema.model, name):
        raise ConfigurationError(
            f"{schema.name}.{name}: a field cannot have this name, which the model itself needs. "
            f"Rename it; name={name!r} keeps what is stored"
        )


def _is_private_method(model: type, name: str) -> bool:
    return name.startswith("_") and any(
        inspect.isroutine(vars(cls).get(name))
        for cls in (*model.__mro__[1:], *inspect.getmro(type(model)))
        if cls.__module__.partition(".")[0] in OUR_PACKAGES
    )
