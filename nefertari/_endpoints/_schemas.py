"""Colander, Marshmallow and Pydantic schemas behind one interface. None is imported unless used."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from pyramid.exceptions import ConfigurationError

from nefertari._endpoints import _json_schemas
from nefertari.errors._i18n import translate

#: The dotted name of a value, or None for the whole, and what is wrong with it.
Complaint = tuple[str | None, str]


class SchemaReader:
    def __init__(self, schema: Any) -> None:
        self.schema = schema

    def read(self, data: Any, request: Any) -> tuple[Any, list[Complaint]]:
        """The converted data, or else every complaint."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        raise NotImplementedError

    @cached_property
    def json_schema(self) -> dict[str, Any]:
        return self.describe()

    @cached_property
    def properties(self) -> dict[str, Any]:
        """The JSON Schema of each name that a client may send."""
        schema = self.json_schema
        if "$ref" in schema:  # a model that contains itself
            schema = schema["$defs"][schema["$ref"].rpartition("/")[2]]
        return dict(schema.get("properties", {}))

    def takes_list(self, name: str) -> bool:
        schema = self.properties.get(name, {})
        return any(choice.get("type") == "array" for choice in schema.get("anyOf", [schema]))


class _Colander(SchemaReader):
    def read(self, data: Any, request: Any) -> tuple[Any, list[Complaint]]:
        import colander

        try:
            return self.schema.bind(request=request).deserialize(data), []
        except colander.Invalid as error:
            found = error.asdict(lambda text: translate(request, text), separator=None)
            return None, [(name or None, text) for name, texts in found.items() for text in texts]

    def describe(self) -> dict[str, Any]:
        return _json_schemas.of_colander(self.schema)


class _Marshmallow(SchemaReader):
    def read(self, data: Any, request: Any) -> tuple[Any, list[Complaint]]:
        import marshmallow

        try:
            return self.schema.load(data), []
        except marshmallow.ValidationError as error:
            return None, list(_flattened(error.messages, ()))

    def describe(self) -> dict[str, Any]:
        return _json_schemas.of_marshmallow(self.schema)


def _flattened(messages: Any, path: tuple[str, ...]) -> Iterator[Complaint]:
    if isinstance(messages, Mapping):
        for key, inner in messages.items():
            yield from _flattened(inner, path if key == "_schema" else (*path, str(key)))
    elif isinstance(messages, list):
        for message in messages:
            yield from _flattened(message, path)
    else:
        yield ".".join(path) or None, messages


class _Pydantic(SchemaReader):
    def read(self, data: Any, request: Any) -> tuple[Any, list[Complaint]]:
        import pydantic

        try:
            model = self.schema.model_validate(data, context={"request": request})
        except pydantic.ValidationError as error:
            found = error.errors(include_input=False, include_url=False)
            return None, [(".".join(map(str, one["loc"])) or None, one["msg"]) for one in found]
        return model.root if isinstance(model, pydantic.RootModel) else dict(model), []

    def describe(self) -> dict[str, Any]:
        from pydantic.json_schema import GenerateJsonSchema

        class Lenient(GenerateJsonSchema):
            def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> Any:
                return {}  # a type that JSON Schema has no word for

        return dict(self.schema.model_json_schema(schema_generator=Lenient))


def reader_for(schema: Any) -> SchemaReader:
    kind = schema if isinstance(schema, type) else type(schema)
    libraries = {base.__module__.partition(".")[0] for base in kind.__mro__}
    if "pydantic" in libraries and hasattr(kind, "model_validate"):
        return _Pydantic(kind)
    for library, reader in (("colander", _Colander), ("marshmallow", _Marshmallow)):
        if library in libraries:
            return reader(schema() if schema is kind else schema)
    raise ConfigurationError(f"schema: {schema!r} is not of Colander, Marshmallow or Pydantic 2")
